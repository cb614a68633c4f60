"""The paper's swing model, equations (1)-(2), with optional governors.

    theta' = omega
    M omega' = P_mechanical - demand - load - D omega - L theta

A bus with no machine has M = 0, so its row is algebraic and the system, E x' = A x + B u, is stiff.
A large grid takes implicit sparse steps. A small one is given so many substeps that the result is
the matrix exponential, kept as one dense matrix.
"""

import numpy as np
from scipy import sparse

from gridflock_plant.arrays import Floats
from gridflock_plant.cases.case import Case
from gridflock_plant.models.base import GridState, Physics
from gridflock_plant.models.in_service import InService, rejoined_angles
from gridflock_plant.models.pade import Descriptor, PadeStep, exponential

# A steam governor in the form of TGOV1: a valve lag, then a reheater's lead and lag.
VALVE_LAG_S = 0.05
REHEAT_LEAD_S = 1.0
REHEAT_LAG_S = 2.1

DENSE_BUSES = 150
LONGEST_SUBSTEP_S = 0.025
_DENSE_SUBSTEP_S = 0.0004


class LinearModel:
    """The state is every angle, every frequency, then each governor's valve and reheater."""

    def __init__(self, physics: Physics, period_s: float, *, coarse: bool = False) -> None:
        """`coarse` steps a large grid well enough for its mean frequency, which is smooth."""
        substep_s, self._order = (2 * LONGEST_SUBSTEP_S, 3) if coarse else (LONGEST_SUBSTEP_S, 4)
        self._period_s, self._substeps = period_s, int(np.ceil(period_s / substep_s))
        self._prepare(InService(physics))
        self._x = np.zeros(self.size)
        self.state = grid_state(self._in_service, self._x, np.zeros(len(physics.damping)))

    def advance(self, demand: Floats, load: Floats) -> None:
        now, drawn = self._in_service, demand + load
        self._x = self.step(self._x, drawn if now.is_whole else drawn + now.as_demand)
        self.state = grid_state(self._in_service, self._x, load)

    def switch(self, in_service: InService) -> None:
        self._x = switched(self._x, self._in_service, in_service)
        self._prepare(in_service)

    def angle_across(self, line: int) -> float:
        return angle_across(self._in_service.whole.case, self._x, line)

    def _prepare(self, in_service: InService) -> None:
        system, count = descriptor(in_service), len(in_service.whole.damping)
        self._in_service, self.size = in_service, len(system.mass)
        self._dense: Floats | None = None
        if count <= DENSE_BUSES:
            self._dense = exponential(system, self._period_s, _DENSE_SUBSTEP_S)
        else:
            self._substep = PadeStep(system, self._period_s / self._substeps, count, self._order)

    def step(self, x: Floats, drawn: Floats) -> Floats:
        """Any state, one tick on."""
        if self._dense is not None:
            return self._dense.dot(np.concatenate((x, drawn)))  # type: ignore[no-any-return]
        for _ in range(self._substeps):
            x = self._substep(x, drawn)
        return x


def grid_state(in_service: InService, x: Floats, load: Floats) -> GridState:
    """The grid as seen from a state that begins with every angle and then every frequency."""
    case, count = in_service.physics.case, len(load)
    flow = case.susceptance_pu * (x[case.line_from] - x[case.line_to])
    if not in_service.is_whole:
        flow += in_service.lost_flow
    return GridState(x[count : 2 * count], flow, load)


def angle_across(case: Case, x: Floats, line: int) -> float:
    at_rest = case.base_flow_mw[line] / case.base_mva / case.susceptance_pu[line]
    return float(at_rest + x[case.line_from[line]] - x[case.line_to[line]])


def switched(x: Floats, before: InService, after: InService) -> Floats:
    """The state just after a change. A governor whose generator has tripped stays at zero."""
    count, x = len(after.dark), x.copy()
    running = np.tile(after.generating[after.whole.governor_gain != 0], 2)
    x[:count] = rejoined_angles(x[:count], before, after)
    x[2 * count : 2 * count + len(running)] *= running
    return x


def descriptor(in_service: InService) -> Descriptor:
    """E x' = A x + B (demand + load), with as many states whatever has tripped."""
    physics = in_service.physics
    count = len(physics.case.buses)
    governed = np.flatnonzero(in_service.whole.governor_gain)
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
    return Descriptor(mass, dynamics, -sparse.eye_array(len(mass), count, k=-count, format="csr"))
