"""Steps a second of the 39-bus loop in lockstep, beside HELICS on the same graph.

python benchmarks/lockstep.py
"""

import tempfile

import helics_grid

import gridflock

SCENARIO = "paper-step"
TICKS = 600


def gridflock_steps_per_second(**options) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        summary = gridflock.run(SCENARIO, "lockstep", out=folder, **options).summary
    return summary["ticks"] / summary["wall_s"], summary["cost"]


def main() -> None:
    same_work, cost = helics_grid.steps_per_second(SCENARIO, TICKS, work=True)
    print(f"HELICS, with the same law and plant: {same_work:.1f} steps/s, cost {cost:.4f}")
    bare, _ = helics_grid.steps_per_second(SCENARIO, TICKS, work=False)
    print(f"HELICS, passing constants: {bare:.1f} steps/s", flush=True)
    for name, workers in (("39 processes", None), ("2 workers", 2)):
        rate, cost = gridflock_steps_per_second(workers=workers)
        print(
            f"gridflock, {name}: {rate:.1f} steps/s, cost {cost:.4f}; "
            f"{rate / same_work:.2f} times the first and {rate / bare:.2f} times the second",
            flush=True,
        )


if __name__ == "__main__":
    main()
