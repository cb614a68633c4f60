"""The paper's swing model, equations (1)-(2), with optional governors.

    theta' = omega
    M omega' = P_mechanical - demand - load - D omega - L theta

A bus with no machine has M = 0, so its row is algebraic and the system, E x' = A x + B u, is stiff.
It is stepped with the (1,3) Pade approximant of the exponential. That is of fourth order, is
L-stable, allows a singular E, and takes one real and one complex sparse solve. A small grid is
given so many substeps that the result is the matrix exponential, kept as one dense matrix.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridflock_plant.arrays import Floats
from gridflock_plant.models.base import GridState, Physics

# A steam governor in the form of TGOV1: a valve lag, then a reheater's lead and lag.
VALVE_LAG_S = 0.05
REHEAT_LEAD_S = 1.0
REHEAT_LAG_S = 2.1

DENSE_BUSES = 150
LONGEST_SUBSTEP_S = 0.025
_DENSE_SUBSTEPS = 64

# (R(z) - 1) / z for the approximant R, as a ratio of polynomials.
_NUMERATOR = np.poly1d([1 / 24, -1 / 4, 1])
_DENOMINATOR = np.poly1d([-1 / 24, 1 / 4, -3 / 4, 1])


class LinearModel:
    """The state is every angle, every frequency, then each governor's valve and reheater."""

    def __init__(self, physics: Physics, period_s: float) -> None:
        self._count = len(physics.case.buses)
        self._case = physics.case
        mass, dynamics, inputs = descriptor(physics)
        self._x = np.zeros(len(mass))
        self._substeps = int(np.ceil(period_s / LONGEST_SUBSTEP_S))
        self._dense: Floats | None = None
        if self._count <= DENSE_BUSES:
            substeps = self._substeps * _DENSE_SUBSTEPS
            self._dense = _PadeStep(mass, dynamics, inputs, period_s / substeps).repeated(substeps)
        else:
            self._step = _PadeStep(mass, dynamics, inputs, period_s / self._substeps)
        rest = np.zeros(self._count)
        self.state = GridState(rest, np.zeros(len(physics.case.line_from)), rest)

    def advance(self, demand: Floats, load: Floats) -> None:
        drawn = demand + load
        if self._dense is not None:
            self._x = self._dense @ np.concatenate([self._x, drawn])
        else:
            for _ in range(self._substeps):
                self._x = self._step(self._x, drawn)
        case, theta = self._case, self._x[: self._count]
        flow = case.susceptance_pu * (theta[case.line_from] - theta[case.line_to])
        self.state = GridState(self._x[self._count : 2 * self._count], flow, load)


def descriptor(physics: Physics) -> tuple[Floats, sparse.csr_array, sparse.csr_array]:
    """The diagonal of E, A and B in E x' = A x + B (demand + load)."""
    count = len(physics.case.buses)
    governed = np.flatnonzero(physics.governor_gain)
    each_bus = sparse.eye_array(count, format="csr")
    each_governor = sparse.eye_array(len(governed))
    at_governor = each_bus[governed]
    lead = REHEAT_LEAD_S / REHEAT_LAG_S
    damping, gain = sparse.diags_array(physics.damping), sparse.diags_array(physics.governor_gain)
    dynamics = sparse.block_array(
        [
            [None, each_bus, None, None],
            [-physics.case.laplacian, -damping, lead * at_governor.T, (1 - lead) * at_governor.T],
            [None, -at_governor @ gain, -each_governor, None],
            [None, None, each_governor, -each_governor],
        ],
        format="csr",
    )
    lags = np.repeat([VALVE_LAG_S, REHEAT_LAG_S], len(governed))
    mass = np.concatenate([np.ones(count), physics.inertia, lags])
    return mass, dynamics, -sparse.eye_array(len(mass), count, k=-count, format="csr")


class _PadeStep:
    """x + sum of residue (h A - pole E)^-1 h (A x + B u), over the approximant's poles."""

    def __init__(
        self, mass: Floats, dynamics: sparse.csr_array, inputs: sparse.csr_array, step_s: float
    ) -> None:
        self._dynamics, self._inputs = step_s * dynamics, step_s * inputs
        self._terms = []
        for root in _DENOMINATOR.roots:
            if root.imag < 0:
                continue
            # A conjugate pair adds up to twice the real part of one of them.
            pole, share = (root, 2) if root.imag > 0 else (root.real, 1)
            factors = splu(sparse.csc_array(self._dynamics - pole * sparse.diags_array(mass)))
            self._terms.append((share * _NUMERATOR(pole) / _DENOMINATOR.deriv()(pole), factors))

    def __call__(self, x: Floats, u: Floats) -> Floats:
        slope = self._dynamics @ x + self._inputs @ u
        for residue, factors in self._terms:
            x = x + (residue * factors.solve(slope)).real
        return x

    def repeated(self, times: int) -> Floats:
        """The matrix that takes (x, u) to x after so many steps."""
        states, inputs = self._inputs.shape
        once = np.eye(states + inputs)
        once[:states] = self(once[:states], once[states:])
        return np.ascontiguousarray(np.linalg.matrix_power(once, times)[:states])
