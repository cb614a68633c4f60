// Lays out a grid from its topology alone. The same grid always gets the same drawing.

import { Lattice } from "./lattice.js";
import { hopCounts, stressLayout } from "./stress.js";

const ASPECT = 1.45;
const MOST_ATTEMPTS = 5;
const MOVES_PER_BUS = 700;
const WORK = 7e7; // Moves times lines, which is what the time goes by.

/** `lines` are pairs of bus positions and `areas` is by bus. Returns [column, row] by bus. */
export function layOut({ lines, areas }) {
  const count = areas.length;
  const neighbours = areas.map(() => []);
  for (const [a, b] of lines) {
    neighbours[a].push(b);
    neighbours[b].push(a);
  }
  // A larger or more meshed grid needs more room between its buses for lines to pass.
  const cells = count * Math.min(6, Math.max(2.6, (lines.length / count) * Math.log10(count) * 1.4));
  const rows = Math.max(3, Math.round(Math.sqrt(cells / ASPECT)));
  const columns = Math.ceil(cells / rows);
  const affordable = WORK / (lines.length + 30);
  const moves = Math.min(affordable, MOVES_PER_BUS * count);
  const attempts = Math.min(MOST_ATTEMPTS, Math.floor(affordable / moves));

  const [hops, random] = [hopCounts(neighbours), seededRandom()];
  const drawings = Array.from({ length: attempts }, () => {
    const start = stressLayout(hops, areas, random);
    return new Lattice({ lines, neighbours, areas }, columns, rows, start).anneal(moves, random);
  });
  const best = drawings.reduce((a, b) => (b.cost < a.cost ? b : a));
  return areas.map((_, bus) => [best.x[bus], best.y[bus]]);
}

/** The minimal standard generator of Park and Miller. */
function seededRandom() {
  let state = 20200601;
  return () => (state = (state * 48271) % 2147483647) / 2147483647;
}
