"""Inertia and governor gain at each bus, assumed where the file has no dynamic data."""

import numpy as np

from gridflock_plant.arrays import Floats
from gridflock_plant.cases.network import Machine, Network, some

ASSUMED_INERTIA_S = 5.0
ASSUMED_DROOP = 0.05

# What formats write where nobody gave a figure.
_DEFAULT_BASE_MVA = 100.0
_UNLIMITED_MW = 9_900.0


def inertia_and_gain(network: Network, position: dict[int, int]) -> tuple[Floats, Floats]:
    """H and 1/R of each bus's machines together, on the case's base."""
    inertia_s, gain_pu = np.zeros((2, len(position)))
    for machine in network.machines:
        own, guessed = machine.base_mva, rating_mva(machine, network.base_mva)
        inertia, gain = machine.inertia_s, machine.governor_gain_pu
        if gain is None and machine.max_mw == machine.output_mw == 0:
            gain = 0  # A synchronous condenser has no turbine.
        at = position[machine.bus]
        inertia_s[at] += ASSUMED_INERTIA_S * guessed if inertia is None else inertia * own
        gain_pu[at] += guessed / ASSUMED_DROOP if gain is None else gain * own
    if unknown := sorted({each.bus for each in network.machines if each.inertia_s is None}):
        network.warnings.append(
            f"No dynamic data for the machines at {some('bus', unknown)}: assumed inertia "
            f"H = {ASSUMED_INERTIA_S:g} s and droop R = {ASSUMED_DROOP:.0%} on each one's rating."
        )
    return inertia_s / network.base_mva, gain_pu / network.base_mva


def rating_mva(machine: Machine, case_base_mva: float) -> float:
    """The machine's own base if that is a believable size for it, else its largest output."""
    rating = machine.base_mva
    is_default = rating in (0, _DEFAULT_BASE_MVA, case_base_mva)
    if 0 < machine.max_mw < _UNLIMITED_MW:
        if is_default or not machine.max_mw / 2 <= rating <= 2 * machine.max_mw:
            rating = machine.max_mw
    elif is_default:
        rating = min(rating or case_base_mva, _DEFAULT_BASE_MVA)
    return max(rating, abs(machine.output_mw))
