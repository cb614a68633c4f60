"""Case files: each is read correctly or refused with its cause.

A reader lists what is in service as a `Network`; `assemble` turns that into a `Case`.
"""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from gridflock_broker.errors import InputError
from gridflock_plant.cases.assemble import Susceptance, assemble
from gridflock_plant.cases.built_in import BUILT_IN_CASES
from gridflock_plant.cases.case import Case
from gridflock_plant.cases.matpower import read_m
from gridflock_plant.cases.network import CaseError, Network

__all__ = ["BUILT_IN_CASES", "CASE_SUFFIXES", "Case", "load_case"]

_READERS: dict[str, Callable[[Path], Network]] = {".m": read_m}
CASE_SUFFIXES = tuple(_READERS)


def load_case(
    source: str | Path,
    *,
    dynamics: Path | None = None,
    frequency_hz: float | None = None,
    susceptance: Susceptance = "reactance",
) -> Case:
    """Read a built-in case or a case file, or raise `InputError`."""
    try:
        if isinstance(source, str) and source in BUILT_IN_CASES:
            name, network = source, BUILT_IN_CASES[source]()
        else:
            name, network = Path(source).stem, _read(Path(source))
        if frequency_hz is not None:
            network = replace(network, frequency_hz=frequency_hz)
        if isinstance(network, Case):
            return network
        return assemble(network, name, susceptance)
    except CaseError as error:
        raise InputError(f"{source}: {error}") from None


def _read(path: Path) -> Network:
    reader = _READERS.get(path.suffix.lower())
    if reader is None:
        raise CaseError(
            f"is neither a built-in case ({', '.join(BUILT_IN_CASES)}) "
            f"nor a case file ({', '.join(CASE_SUFFIXES)})"
        )
    return reader(path)
