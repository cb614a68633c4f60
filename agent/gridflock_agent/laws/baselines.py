"""Laws that do not talk, for comparison."""

from collections.abc import Mapping

from gridflock_agent.config import BusConfig
from gridflock_agent.laws.base import Decision, Pair, Reading


class NoControl:
    """Law `none`: the load stays where it is."""

    mu = psi = 0.0

    def __init__(self, config: BusConfig) -> None:
        self._config = config

    def step(self, reading: Reading, heard: Mapping[int, Pair]) -> Decision:
        return Decision(0.0, {})


class Droop(NoControl):
    """Law `droop`: d = the inverse of c' at kappa omega. It shares fairly but leaves an offset."""

    def step(self, reading: Reading, heard: Mapping[int, Pair]) -> Decision:
        load, kappa = self._config.load, self._config.gains.frequency_weight
        return Decision(load.at_price(kappa * reading.omega) if load else 0.0, {})
