"""An actuator of your own: a heater with a few power steps, which only prints what it would do.

In an inventory:

    [agents.actuator]
    kind = "python"
    file = "own_actuator.py"
    class_name = "SteppedHeater"
    options = { steps = 10 }
"""


class SteppedHeater:
    def __init__(self, steps: int) -> None:
        self.steps = steps
        self.step: int | None = None

    def apply(self, level: float) -> float:
        """Take a level from 0 to 1, and return the one that the device really has."""
        step = round(level * self.steps)
        self.select(step)
        return step / self.steps

    def make_safe(self) -> None:
        self.select(0)

    def select(self, step: int) -> None:
        if step != self.step:
            print(f"heater at step {step} of {self.steps}", flush=True)
            self.step = step
