"""Names for the array types, and the layout of parts in one array."""

from collections.abc import Iterable
from itertools import accumulate, pairwise, starmap

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def slices(sizes: Iterable[int], start: int = 0) -> list[slice]:
    """Where parts of these sizes are, one after the other."""
    return list(starmap(slice, pairwise(accumulate(sizes, initial=start))))
