"""The cases that ship with gridflock."""

import tomllib
from collections.abc import Callable
from importlib.resources import files

from gridflock_plant.cases.case import Case
from gridflock_plant.cases.network import Branch, Bus, Draw, Machine, Network


def _ieee39() -> Network:
    data = tomllib.loads(files(__package__).joinpath("ieee39.toml").read_text("utf-8"))
    network = Network(base_mva=100.0, frequency_hz=60.0)
    for number, area, load_mw, voltage_pu, angle_deg in data["buses"]:
        network.buses.append(Bus(number, area, voltage_pu, angle_deg, number == data["slack"]))
        network.loads.append(Draw(number, load_mw))
    for bus, output_mw, max_mw, inertia_s in data["machines"]:
        network.machines.append(Machine(bus, output_mw, max_mw, 100.0, inertia_s=inertia_s))
    network.branches = [Branch(*row) for row in data["branches"]]
    return network


def _ieee39_andes() -> Case:
    from gridflock_plant.models.andes_case import andes_ieee39

    return andes_ieee39()


BUILT_IN_CASES: dict[str, Callable[[], Network | Case]] = {
    "ieee39": _ieee39,
    "ieee39-andes": _ieee39_andes,
}
