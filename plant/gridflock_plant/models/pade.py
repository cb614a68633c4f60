"""Steps of E x' = A x + B u with u held, where E is diagonal and may be singular.

The step is the (1,3) Pade approximant of the exponential. That is of fourth order, is L-stable,
and takes one real and one complex sparse solve.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridflock_plant.arrays import Floats

# (R(z) - 1) / z for the approximant R, as a ratio of polynomials.
_NUMERATOR = np.poly1d([1 / 24, -1 / 4, 1])
_DENOMINATOR = np.poly1d([-1 / 24, 1 / 4, -3 / 4, 1])


class Descriptor(NamedTuple):
    mass: Floats
    """The diagonal of E."""
    dynamics: sparse.csr_array
    inputs: sparse.csr_array


class PadeStep:
    """x + sum of residue (h A - pole E)^-1 h (A x + B u), over the approximant's poles."""

    def __init__(self, system: Descriptor, step_s: float) -> None:
        self._dynamics, self._inputs = step_s * system.dynamics, step_s * system.inputs
        self._terms = []
        for root in _DENOMINATOR.roots:
            if root.imag < 0:
                continue
            # A conjugate pair adds up to twice the real part of one of them.
            pole, share = (root, 2) if root.imag > 0 else (root.real, 1)
            pencil = self._dynamics - pole * sparse.diags_array(system.mass)
            residue = share * _NUMERATOR(pole) / _DENOMINATOR.deriv()(pole)
            # SuperLU's padded blocks would double the size of a grid's factors.
            self._terms.append((residue, splu(sparse.csc_array(pencil), relax=1)))

    def __call__(self, x: Floats, u: Floats) -> Floats:
        slope = self._dynamics @ x + self._inputs @ u
        for residue, factors in self._terms:
            x = x + (residue * factors.solve(slope)).real
        return x


def exponential(system: Descriptor, span_s: float, longest_step_s: float) -> Floats:
    """The dense matrix that takes (x, u) to x after `span_s`, by squaring one short step."""
    squarings = max(0, math.ceil(math.log2(span_s / longest_step_s)))
    states, inputs = system.inputs.shape
    identity = np.eye(states + inputs)
    matrix = PadeStep(system, span_s / 2**squarings)(identity[:states], identity[states:])
    for _ in range(squarings):
        from_inputs = matrix[:, states:]
        matrix = matrix[:, :states] @ matrix
        matrix[:, states:] += from_inputs
    return np.ascontiguousarray(matrix)
