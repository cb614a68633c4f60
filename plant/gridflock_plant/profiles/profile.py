"""A profile as the rest of gridflock sees it, wherever it came from."""

from dataclasses import dataclass

from gridflock_plant.arrays import Floats


@dataclass(frozen=True, eq=False)
class Profile:
    """Samples to be joined by straight lines."""

    time_s: Floats
    """Strictly rising from 0, with at least two samples."""
    values: Floats
    """Rows by columns, all finite, in the source's own unit."""
    columns: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    """What the reader assumed or left out."""
