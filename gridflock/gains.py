"""Gains derived from the scenario, once, before a run. Each piece of an area gets its own.

The law has one unit of price. Every gain is set relative to the piece's own costs, so multiplying
all costs by a number changes no load.
"""

from dataclasses import dataclass

import numpy as np

from gridflock.grid import Grid
from gridflock.scenario.faults import SensorFault
from gridflock.scenario.schema import Scenario
from gridflock_plant.arrays import Floats

PAPER_SENSITIVITY = 4.8 / 39
"""The mean over buses of 1 / c'' in the paper's example, for which the price scale is 1."""

ADMITTANCE = 0.5
ANGLE_WEIGHT = 0.1
RELAXATION = 0.6
FREQUENCY_WEIGHT = 1.0
PRICE_CAP = 2.0
NOISE_FILTER_S = 0.3


@dataclass(frozen=True)
class GridGains:
    relaxation: float
    filter_s: float
    price_scale: Floats
    frequency_weight: Floats
    price_cap: Floats
    median_susceptance: Floats
    """These four are per bus, and the next two per line."""
    admittance: Floats
    angle_weight: Floats


def filter_s(scenario: Scenario) -> float:
    """Filtering slows the law, so it is on only where the scenario has noise."""
    if scenario.control.gains.filter_s is not None:
        return scenario.control.gains.filter_s
    noisy = any(
        isinstance(fault, SensorFault) and (fault.frequency_noise_hz or fault.flow_noise_mw)
        for fault in scenario.faults
    )
    return NOISE_FILTER_S if noisy else 0.0


def derive(grid: Grid) -> GridGains:
    case, loads, piece = grid.case, grid.loads, grid.areas.piece
    chosen = grid.scenario.control.gains
    price_low, price_high = loads.marginal_cost(loads.low), loads.marginal_cost(loads.high)
    sensitivity = (loads.high - loads.low) / np.where(loads.movable, price_high - price_low, 1)
    highest_price = np.maximum(np.abs(price_low), np.abs(price_high))

    scale, cap, median_B = np.ones((3, len(piece)))
    for number in range(grid.areas.piece_count):
        buses = piece == number
        lines = buses[case.line_from] & grid.areas.inside
        if sensitivity[buses].any():
            scale[buses] = PAPER_SENSITIVITY / sensitivity[buses].mean()
            cap[buses] = PRICE_CAP * highest_price[buses].max()
        if lines.any():
            median_B[buses] = np.median(case.susceptance_pu[lines])

    def unless(override: float | None, derived: Floats) -> Floats:
        return derived if override is None else np.full_like(derived, override)

    Y = unless(chosen.admittance, ADMITTANCE / scale[case.line_from])
    # A weak line with the weight of a typical one would all but stop the virtual flow through it.
    B = np.minimum(2 * case.susceptance_pu, median_B[case.line_from])
    W = (chosen.angle_weight or ANGLE_WEIGHT) * (2 * B) ** 2 / Y
    return GridGains(
        relaxation=chosen.relaxation or RELAXATION,
        filter_s=filter_s(grid.scenario),
        price_scale=scale,
        frequency_weight=unless(chosen.frequency_weight, FREQUENCY_WEIGHT * scale),
        price_cap=unless(chosen.price_cap, cap),
        median_susceptance=median_B,
        admittance=Y,
        angle_weight=W,
    )
