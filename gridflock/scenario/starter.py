"""The commented scenario that `gridflock init` writes: a step that the grid can absorb."""

import math
import os
from pathlib import Path

import numpy as np
import tomli_w

from gridflock.grid import Grid
from gridflock.optimum import Optimum, Solver
from gridflock.scenario.places import Source
from gridflock_broker.errors import InputError
from gridflock_plant.cases import BUILT_IN_CASES

_TEMPLATE = """\
# {buses} buses, {lines} lines and {load_mw:.7g} MW of load, on a base of {base_mva:g} MVA.
# Powers are in MW and times in seconds, and buses have the case's own numbers.
duration_s = 60
seed = 1

[grid]
{case}
# "case" takes the file's own areas. Or name them: {{ north = "1-5", south = "6-9" }}
areas = "single"
# D at every bus, in p.u. power per rad/s.
damping = {damping:g}
# Keep each line within its rating.
ratings = true

# The controllable loads. "loads" is every bus that has load; a list or "1-5,9" also works.
# A change of d p.u. costs `cost` times d squared. Later entries override earlier ones.
[[loads]]
buses = "{controllable}"
cost = 1.0
limit_mw = {limit_mw:g}

# Extra demand at each bus listed.
[[events]]
kind = "load-step"
at_s = 1
buses = {stepped}
mw = {step_mw:g}

[control]
# Or "primal-dual", "droop" or "none".
law = "wave"
period_s = 0.05

# To see what a poor network does, take the marks off these lines.
# [[faults]]
# kind = "link"
# links = "all"
# delay_s = 0.1
# jitter_s = 0.05
# loss = 0.1
"""

LIMIT_SHARE = 0.25
"""Of the mean load at a bus."""
MOST_STEPPED = 12
ATTEMPTS = 8


def starter_scenario(source: str, folder: Path) -> tuple[str, list[str]]:
    """The text for a file in `folder`, and the case's warnings."""
    case = Grid.of_case(source).case
    loaded = case.load_mw > 0
    typical_mw = float(case.load_mw[loaded].mean()) if loaded.any() else case.base_mva
    limit_mw = _round(LIMIT_SHARE * typical_mw)

    # The largest island alone is disturbed, at its largest loads.
    island = case.pieces()
    candidates = np.flatnonzero(island == np.bincount(island, case.load_mw.clip(0)).argmax())
    sharing = int(loaded[candidates].sum()) or len(candidates)
    count = min(MOST_STEPPED, math.ceil(sharing / 8))
    stepped = sorted(case.buses[candidates[np.argsort(-case.load_mw[candidates])[:count]]].tolist())
    controllable = "loads" if loaded.any() else "all"

    keys = {
        "grid": {"case": source},
        "loads": [{"buses": controllable, "cost": 1, "limit_mw": limit_mw}],
    }
    solver = Solver(Grid(Source("", keys)))
    for attempt in range(ATTEMPTS):
        step_mw = _round(limit_mw * min(0.4 * sharing / count, 10) / 2**attempt)
        demand = np.isin(case.buses, stepped) * step_mw / case.base_mva
        # With room to spare, because a line at the very edge of feasible is slow to settle.
        if isinstance(solver.solve(1.5 * demand), Optimum):
            break

    text = _TEMPLATE.format(
        buses=len(case.buses),
        lines=len(case.line_from),
        load_mw=case.load_mw.sum(),
        base_mva=case.base_mva,
        case=tomli_w.dumps({"case": _as_seen_from(folder, source)}).strip(),
        # The paper's 1 p.u. goes with some 2 p.u. of load at a bus; keep that proportion.
        damping=min(1e4, _round(typical_mw / case.base_mva / 2, figures=1)),
        controllable=controllable,
        limit_mw=limit_mw,
        stepped=stepped,
        step_mw=step_mw,
    )
    return text, list(case.warnings)


def _round(value: float, figures: int = 2) -> float:
    return float(f"{value:.{figures}g}")


def _as_seen_from(folder: Path, source: str) -> str:
    """Relative where the case is near, so that the two can move together."""
    if source in BUILT_IN_CASES:
        return source
    path = Path(source).resolve()
    try:
        relative = Path(os.path.relpath(path, folder.resolve()))
    except ValueError:
        relative = path
    text = (path if relative.parts[:2] == ("..", "..") else relative).as_posix()
    if not text.isprintable():
        raise InputError(f"{source!r}: rename this file; its name cannot be put in a scenario")
    return text
