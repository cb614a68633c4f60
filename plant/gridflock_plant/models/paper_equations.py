"""The linear part of the paper's Algorithm 1, joined to the swing model.

With every step size and every K equal to eps, and measured quantities marked by ~:

    mu     = eps M omega~ + r
    d'     = eps (-c'(d) + eta omega~ + r - gamma+ + gamma-),  eta = 1 + eps M
    psi'   = eps (S mu - G' sigma)
    r'     = eps (D~ omega~ + flows out~ - S psi)
    sigma' = eps [G psi - bound]+

S is the Laplacian of the lines within areas. G psi <= bound lists their limits, so sigma holds both
sigma+ and sigma-. A load bus has M = 0, which gives the paper's two cases of mu and eta.
"""

import numpy as np
from scipy import sparse

from gridflock_plant.arrays import Bools, Floats
from gridflock_plant.models.base import Physics
from gridflock_plant.models.linear import descriptor
from gridflock_plant.models.pade import Descriptor


class PaperEquations:
    """The state is the plant's, then d, psi, r, and the sigma of each limit that is active.

    The inputs are the price that d sees beyond `curvature * d` (the rest of c', and gamma), then
    for each bus the demand, the error in omega and the error in its flows out, and last 1.
    """

    def __init__(
        self,
        physics: Physics,
        controllable: Bools,
        in_area: Bools,
        flow_low: Floats,
        flow_high: Floats,
        step_size: float,
    ) -> None:
        case = physics.case
        self._physics, self._eps = physics, step_size
        self._plant = descriptor(physics)
        self._at_loads = sparse.eye_array(len(case.buses), format="csr")[controllable]
        virtual_flow = case.flow_of_angle[in_area]
        self._area_laplacian = case.incidence[in_area].T @ virtual_flow

        bound = np.concatenate([flow_high[in_area], -flow_low[in_area]])
        self.limited_flow = sparse.vstack([virtual_flow, -virtual_flow]).toarray()[bound < np.inf]
        self.bound = bound[bound < np.inf]

        start = len(self._plant.mass)
        self.d = slice(start, start + int(controllable.sum()))
        self.psi = slice(self.d.stop, self.d.stop + len(case.buses))
        self.size = self.psi.stop + len(case.buses)
        """Of the state, without sigma."""

    def excess(self, x: Floats) -> Floats:
        """How far each virtual flow is over its limit."""
        return np.asarray(self.limited_flow @ x[self.psi] - self.bound)

    @property
    def fastest_rad_s(self) -> float:
        """A bound on the oscillation of psi, against mu or against sigma."""
        return 2 * self._eps * float(self._physics.case.laplacian.diagonal().max())

    def system(
        self, curvature: Floats, damping_scale: Floats, active: Bools, *, hold_sigma: bool = False
    ) -> Descriptor:
        physics, plant, eps, at_loads = self._physics, self._plant, self._eps, self._at_loads
        loads, count = at_loads.shape
        sizes = [len(plant.mass), loads, count, count, int(active.sum()), loads, *[count] * 3, 1]
        # Each name is the matrix that picks that variable out of (state, inputs).
        x, d, psi, r, sigma, price, demand, omega_error, outflow_error, one = (
            sparse.eye_array(size, sum(sizes), k=sum(sizes[:index]), format="csr")
            for index, size in enumerate(sizes)
        )
        diagonal = sparse.diags_array
        limited_flow = sparse.csr_array(self.limited_flow[active])
        bound = sparse.csr_array(self.bound[active, None])

        omega = x[count : 2 * count] + omega_error
        outflow = physics.case.laplacian @ x[:count] + outflow_error
        eta = 1 + eps * physics.inertia
        mu = diagonal(eps * physics.inertia) @ omega + r
        damping = diagonal(damping_scale * physics.bias)
        rates = sparse.vstack(
            [
                plant.dynamics @ x + plant.inputs @ (demand + at_loads.T @ d),
                eps * (at_loads @ (diagonal(eta) @ omega + r) - diagonal(curvature) @ d - price),
                eps * (self._area_laplacian @ mu - limited_flow.T @ sigma),
                eps * (damping @ omega + outflow - self._area_laplacian @ psi),
                (0 if hold_sigma else eps) * (limited_flow @ psi - bound @ one),
            ],
            format="csr",
        )
        states = rates.shape[0]
        mass = np.concatenate([plant.mass, np.ones(states - len(plant.mass))])
        return Descriptor(mass, rates[:, :states], rates[:, states:])
