"""MATPOWER cases."""

import io
from pathlib import Path

from gridflock_broker.textfiles import read_text
from gridflock_plant.cases.checks import MAX_FILE_MB
from gridflock_plant.cases.network import Branch, Bus, CaseError, Draw, Machine, Network


def read_m(path: Path) -> Network:
    import powerio

    try:
        module = powerio.parse(io.StringIO(read_text(path, MAX_FILE_MB)), format="matpower")
    except powerio.PowerIOError as error:
        raise CaseError(str(error)) from None
    if module.diagnostics:
        raise CaseError(f"{module.diagnostics[0].message}; save the case as a .mat file")
    source = module.value
    network = Network(source.base_mva)
    network.buses = [
        Bus(b["id"], b["area"], b["vm"], b["va"], b["kind"] == "REF") for b in source.buses
    ]
    network.loads = [Draw(b["bus"], b["p"]) for b in source.loads]
    network.other_draws = [Draw(b["bus"], b["g"]) for b in source.shunts]
    network.machines = [
        Machine(g["bus"], g["pg"], g["pmax"], g["mbase"])
        for g in source.generators
        if g["in_service"]
    ]
    network.branches = [
        Branch(b["from_id"], b["to_id"], b["x"], b["rate_a"], b["tap"] or 1, b["shift"])
        for b in source.branches
        if b["in_service"]
    ]
    network.switch_off({b["id"] for b in source.buses if b["kind"] == "ISOLATED"})
    return network
