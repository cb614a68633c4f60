"""Settling times of the built-in scenarios in `sim`: the worst of five seeds where seeds matter.

python benchmarks/settling.py
"""

import json
import math
from pathlib import Path

import gridflock
from gridflock.experiment import Simulation
from gridflock.grid import Grid

EXPECTED = Path(__file__).parents[1] / "tests" / "acceptance" / "expected.json"


def worst(name: str, law: str = "wave", **changes) -> str:
    keys = gridflock.load_scenario(name) | changes
    keys["control"]["law"] = law
    is_random = any(fault.get("loss") for fault in keys["faults"])
    seeds = range(1, 6) if is_random and law == "wave" else [1]
    runs = [Simulation(Grid.load(keys | {"seed": seed})).play().summary() for seed in seeds]
    times = (
        max(math.inf if run[field] is None else run[field] for run in runs)
        for field in ("settle_frequency_s", "settle_loads_s")
    )
    return " | ".join(f"{time_s:g}" for time_s in times)


def main() -> None:
    print("scenario | frequency s | loads s")
    for name in json.loads(EXPECTED.read_text()):
        print(name, "|", worst(name), flush=True)
    for fault in ({"delay_s": 2}, {"loss": 0.9}):
        faults = [{"kind": "link", **fault}]
        print(fault, "|", worst("poor-network", duration_s=300, faults=faults), flush=True)
    for name in ("paper-step", "congested", "poor-network"):
        print(name, "primal-dual |", worst(name, "primal-dual", duration_s=100), flush=True)


if __name__ == "__main__":
    main()
