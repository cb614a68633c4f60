"""Builds an ANDES system that gridflock can step, leaving no output, file or process behind."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from gridflock_broker.errors import GridflockError, InputError
from gridflock_plant.models.andes_case import workbook_path
from gridflock_plant.models.base import Physics

METER_LAG_S = 0.02
"""Both time constants of the filter that takes a bus's frequency from its voltage angle."""

_generated: dict[str, Any] = {}


def added(bus: int) -> str:
    """The name of the load, and of the frequency meter, that gridflock adds at a bus."""
    return f"gridflock-{bus}"


@contextmanager
def quiet() -> Iterator[None]:
    """ANDES logs doubts about its own case, and a failing step overflows on the way."""
    logger = logging.getLogger("andes")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        logger.setLevel(level)


def build_system(physics: Physics) -> Any:
    """The 39-bus system at rest, with constant-power loads and the devices named by `added`."""
    path = workbook_path()
    try:
        import andes
    except ImportError as error:
        raise InputError(f"ANDES is installed but cannot be imported: {error}") from None

    with quiet():
        system = andes.System(str(path), default_config=True, no_output=True, no_undill=True)
        andes.io.parse(system)
        _add_devices(system, physics)
        # By default a load becomes an impedance once the run starts, and ignores its set power.
        loads = system.PQ.config
        loads.p2p, loads.p2i, loads.p2z = 1, 0, 0
        loads.q2q, loads.q2i, loads.q2z = 1, 0, 0
        _generate_code(system)
        if system.setup() and system.PFlow.run():
            system.TDS.init()
    if not system.TDS.test_ok:
        raise GridflockError(f"ANDES {andes.__version__} found no steady state for {path}")
    return system


def _add_devices(system: Any, physics: Physics) -> None:
    buses = physics.case.buses.tolist()
    for bus, damping in zip(buses, physics.damping.tolist(), strict=True):
        name, kv = added(bus), system.Bus.get("Vn", bus)
        system.add("BusFreq", idx=name, bus=bus, Tf=METER_LAG_S, Tw=METER_LAG_S)
        # D omega is a load in proportion to frequency, less its constant value at nominal.
        at_nominal = damping * physics.nominal_rad_s
        system.add("PQ", idx=name, bus=bus, Vn=kv, p0=-at_nominal, q0=0)
        if damping:
            motor = system.add("PQ", bus=bus, Vn=kv, p0=at_nominal, q0=0)
            system.add("FLoad", pq=motor, busf=name, kp=100, kq=100, ap=0, aq=0, bp=1, bq=0)


def _generate_code(system: Any) -> None:
    """Turn the equations of the models in use into functions, once in each process.

    Left to itself, ANDES does this for all its models on a pool of processes that it leaves
    running, and writes to a folder in the user's home that two first runs would race for.
    """
    with TemporaryDirectory(prefix="gridflock-andes-") as unused_output:
        for name, model in system.models.items():
            if model.n and name not in _generated:
                model.prepare(quick=True, pycode_path=unused_output)
                _generated[name] = model.calls
            elif model.n:
                model.calls = _generated[name]
