"""`summary.json`, and the verdict in plain words. docs/results.md lists the fields."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import Any

from gridflock.fleets.base import Counts
from gridflock.grid import Grid
from gridflock.optimum import Infeasible, Optimum
from gridflock.results.judge import Judge
from gridflock_broker.errors import listing
from gridflock_broker.faults import PLANT
from gridflock_plant.arrays import Floats

Summary = dict[str, Any]

HOLD_S = 1.0
"""A run that only passes through the bands at its end has not settled."""


def outcome(grid: Grid, judge: Judge) -> Summary:
    """The fields that say what the controller achieved."""
    last, optimum = judge.latest, judge.target.optimum
    buses = grid.case.buses[grid.loads.positions]
    feasible = isinstance(optimum, Optimum)
    return {
        "cost": last.cost,
        "optimal_cost": last.optimal_cost if feasible else None,
        "loads_mw": _by_name(buses, last.loads_mw),
        "optimal_loads_mw": _by_name(buses, last.optimal_loads_mw) if feasible else None,
        "line_flows_mw": _by_name(grid.line_names, last.flows_mw),
        "line_overloads_mw": {grid.line_names[i]: mw for i, mw in judge.overloads_mw().items()},
        "area_export_mw": _by_name(grid.areas.names, last.exports_mw),
        "load_band_mw": judge.load_band_mw,
        "settle_frequency_s": judge.settled_s["frequency"],
        "settle_loads_s": judge.settled_s["loads"],
        "settle_cost_s": judge.settled_s["cost"],
        "peak_deviation_hz": judge.peak_deviation_hz,
        "final_deviation_hz": last.frequency_hz - grid.case.frequency_hz,
        "rms_frequency_error_hz": judge.rms_frequency_error_hz,
        "rms_tracking_error_mw": judge.rms_tracking_error_mw,
        "shortfalls": [] if isinstance(optimum, Optimum) else _shortfalls(optimum),
        "infeasible_spells": [
            {"from_s": spell.from_s, "until_s": spell.until_s, "worst": _shortfalls(spell.worst)}
            for spell in judge.target.infeasible_spells
        ],
    }


def final_status(judge: Judge) -> str:
    if isinstance(judge.target.optimum, Infeasible):
        return "infeasible"
    held = {
        name: since_s is not None and since_s <= max(0, judge.latest.time_s - HOLD_S)
        for name, since_s in judge.settled_s.items()
    }
    near_optimal = held["loads"] or (held["cost"] and not judge.overloads_mw())
    return "settled" if held["frequency"] and near_optimal else "unsettled"


def traffic(counts: Counts, period_s: float) -> Summary:
    """`messages` totals the neighbour links; `links` has each direction of each."""
    totals = {name: Counter[str]() for name in ("messages", "measurements", "commands")}
    links = {}
    for (sender, receiver), counter in sorted(counts.items()):
        if sender == PLANT:
            totals["measurements"].update(counter)
        elif receiver == PLANT:
            totals["commands"].update(counter)
        else:
            totals["messages"].update(counter)
            links[f"{sender}>{receiver}"] = _counters(counter, period_s)
    fields = {name: _counters(counter, period_s) for name, counter in totals.items()}
    del fields["measurements"]["sent"], fields["commands"]["sent"]
    return fields | {"links": links}


def _counters(counter: Counter[str], period_s: float) -> Summary:
    names = ("sent", "received", "delayed", "dropped", "duplicated", "overtaken", "rejected")
    mean_delay_s = period_s * counter["delay_ticks"] / max(1, counter["delivered"])
    return {name: counter[name] for name in names} | {"mean_delay_s": mean_delay_s}


def _by_name(names: Iterable[object], values: Floats) -> dict[str, float]:
    return dict(zip(map(str, names), values.tolist(), strict=True))


def _shortfalls(infeasible: Infeasible) -> list[Summary]:
    return [shortfall._asdict() for shortfall in infeasible.shortfalls]


def verdict(summary: Summary) -> list[str]:
    """Sentences, the most important first."""
    status, end_s = summary["status"], summary["time_s"]
    opening = {
        "settled": "Settled within 1% of the optimal cost."
        if summary["settle_loads_s"] is None
        else "Settled at the optimum.",
        "unsettled": f"Not settled after {end_s:g} s.",
        "infeasible": f"Infeasible: {_explained(summary['shortfalls'])}.",
        "diverged": f"Diverged after {end_s:g} s: {summary['error']}.",
        "interrupted": f"Interrupted after {end_s:g} s; the results so far are kept.",
    }
    sentences = [opening[status]]
    if summary["ticks"]:
        sentences += [_frequency(summary), *_cost(summary)]
    if overloads := summary["line_overloads_mw"]:
        lines = listing((f"{line} by {mw:.3g} MW" for line, mw in overloads.items()), most=5)
        sentences.append(f"Lines over their limits: {lines}.")
    for spell in [s for s in summary["infeasible_spells"] if s["until_s"] is not None][:3]:
        span = f"From {spell['from_s']:g} s to {spell['until_s']:g} s"
        sentences.append(f"{span} there was no solution: {_explained(spell['worst'])}.")
    if silent := summary["silent_buses"]:
        sentences.append(f"No agent answers at bus {listing(silent)}; any load there is released.")
    if summary["late_ticks"] > 0.01 * summary["ticks"]:
        sentences.append(f"{summary['late_ticks']} of {summary['ticks']} ticks were late.")
    return sentences


def _explained(shortfalls: list[Summary]) -> str:
    return "; ".join(shortfall["explanation"] for shortfall in shortfalls[:3])


def _frequency(summary: Summary) -> str:
    strayed = f"Frequency strayed by up to {1e3 * summary['peak_deviation_hz']:.2f} mHz"
    if (since_s := summary["settle_frequency_s"]) is not None:
        return f"{strayed} and stayed within 1 mHz from {since_s:g} s on."
    return f"{strayed} and ended {1e3 * summary['final_deviation_hz']:+.2f} mHz from nominal."


def _cost(summary: Summary) -> list[str]:
    cost, optimal = summary["cost"], summary["optimal_cost"]
    if optimal is None or (math.isclose(cost, 0) and math.isclose(optimal, 0)):
        return []
    against = f"The cost is {cost:.5g} against an optimum of {optimal:.5g}"
    if (since_s := summary["settle_loads_s"]) is not None:
        band = f"{summary['load_band_mw']:g} MW"
        return [f"{against}; every load stayed within {band} of its own from {since_s:g} s on."]
    loads, best = summary["loads_mw"], summary["optimal_loads_mw"]
    bus = max(loads, key=lambda bus: abs(loads[bus] - best[bus]))
    return [
        f"{against}; bus {bus} is furthest from its own, by {abs(loads[bus] - best[bus]):.3g} MW."
    ]
