"""Cuts a grid into what each agent may know."""

import math

from gridflock import gains
from gridflock.grid import Grid
from gridflock_agent.config import BusConfig, Gains, Line, Link
from gridflock_agent.laws import LAWS
from gridflock_plant.switchboard import Terminal


def bus_configs(grid: Grid) -> dict[int, BusConfig]:
    case, law, derived = grid.case, grid.scenario.control.law, gains.derive(grid)
    lines: dict[int, list[Line]] = {bus: [] for bus in case.position}
    for index, (i, j) in enumerate(case.line_ends):
        owned = shared = None
        if grid.areas.inside[index] and LAWS[law].talks:
            shared = Link(
                susceptance_pu=case.susceptance_pu[index],
                owner=False,
                admittance=derived.admittance[index],
                angle_weight=derived.angle_weight[index],
            )
            limits = {
                "low_pu": float(grid.flow_low[index]),
                "high_pu": float(grid.flow_high[index]),
            }
            finite = {key: limit for key, limit in limits.items() if math.isfinite(limit)}
            owned = shared.model_copy(update={"owner": True, **finite})
        lines[i].append(Line(neighbour=j, link=owned))
        lines[j].append(Line(neighbour=i, link=shared))
    return {
        bus: BusConfig(
            bus=bus,
            law=law,
            inertia=grid.physics.inertia[at],
            damping=grid.physics.bias[at],
            load=grid.loads.by_position.get(at),
            lines=tuple(lines[bus]),
            gains=Gains(
                relaxation=derived.relaxation,
                frequency_weight=derived.frequency_weight[at],
                price_cap=derived.price_cap[at],
                price_scale=derived.price_scale[at],
                median_susceptance_pu=derived.median_susceptance[at],
                filter_s=derived.filter_s,
                offset_filter_s=derived.offset_filter_s[at],
            ),
        )
        for bus, at in case.position.items()
    }


def terminals(grid: Grid) -> dict[int, Terminal]:
    return {
        bus: Terminal(
            controller=config.model_dump(mode="json", exclude_none=True),
            lines=tuple(line.neighbour for line in config.lines),
            links=tuple(config.links),
            low_pu=config.load.low_pu if config.load else 0,
            high_pu=config.load.high_pu if config.load else 0,
        )
        for bus, config in bus_configs(grid).items()
    }
