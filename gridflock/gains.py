"""Gains derived from the scenario, once, before a run. Each piece of an area gets its own.

The law has one unit of price. Every gain is set relative to the piece's own costs, so multiplying
all costs by a number changes no load.

A price takes longer to cross a wide grid. With `width` the piece's diameter over a dozen lines, the
links are made stiffer, the angles lighter and the line limits' offset slower by powers of it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path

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
DROOP_LOOP_GAIN = 0.3
"""The most of a frequency error that droop may undo in one actuation period; 2 is unstable."""
PRICE_CAP = 2.0
NOISE_FILTER_S = 0.3
OFFSET_FILTER_S = 3.0

UNIT_DIAMETER = 12
WIDEST = 4
"""Beyond this, stiffer links would only slow the frequency down."""


@dataclass(frozen=True)
class GridGains:
    relaxation: float
    filter_s: float
    price_scale: Floats
    frequency_weight: Floats
    price_cap: Floats
    offset_filter_s: Floats
    median_susceptance: Floats
    """These five are per bus, and the next two per line."""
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

    held_s = grid.period_s * grid.scenario.control.actuation_ticks
    stiffness = grid.physics.inertia / held_s + grid.physics.damping

    scale, kappa, cap, median_B, width = np.ones((5, len(piece)))
    ends = case.incidence[np.flatnonzero(grid.areas.inside)]
    adjacent = csr_array(abs(ends.T @ ends))
    for number in range(grid.areas.piece_count):
        buses = piece == number
        lines = buses[case.line_from] & grid.areas.inside
        if sensitivity[buses].any():
            scale[buses] = PAPER_SENSITIVITY / sensitivity[buses].mean()
            most = DROOP_LOOP_GAIN * stiffness[buses].sum() / sensitivity[buses].sum()
            kappa[buses] = np.minimum(FREQUENCY_WEIGHT * scale[buses], most)
            cap[buses] = PRICE_CAP * highest_price[buses].max()
        if lines.any():
            median_B[buses] = np.median(case.susceptance_pu[lines])
            width[buses] = np.clip(
                _diameter(adjacent, int(buses.argmax())) / UNIT_DIAMETER, 1, WIDEST
            )

    def unless(override: float | None, derived: Floats) -> Floats:
        return derived if override is None else np.full_like(derived, override)

    Y = unless(chosen.admittance, (ADMITTANCE * width / scale)[case.line_from])
    # A weak line with the weight of a typical one would all but stop the virtual flow through it.
    B = np.minimum(2 * case.susceptance_pu, median_B[case.line_from])
    W = unless(chosen.angle_weight, ANGLE_WEIGHT / width[case.line_from] ** 1.5) * (2 * B) ** 2 / Y
    return GridGains(
        relaxation=chosen.relaxation or RELAXATION,
        filter_s=filter_s(grid.scenario),
        price_scale=scale,
        frequency_weight=unless(chosen.frequency_weight, kappa),
        price_cap=unless(chosen.price_cap, cap),
        offset_filter_s=OFFSET_FILTER_S * width**3,
        median_susceptance=median_B,
        admittance=Y,
        angle_weight=W,
    )


def _diameter(adjacent: csr_array, start: int) -> float:
    """In lines, estimated as the reach of the bus that is furthest from `start`."""
    for _ in range(2):
        hops = shortest_path(adjacent, unweighted=True, indices=start)
        start = int(np.where(np.isfinite(hops), hops, 0).argmax())
    return float(hops[start])
