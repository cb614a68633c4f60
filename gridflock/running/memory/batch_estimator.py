"""Step 1 of law `wave` for all buses at once: the injection p, and the filtered omega and flows.

But for a sudden step at a machine it is all linear, and so a tick is one product.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridflock.control.gains import GridGains
from gridflock.problem.grid import Grid
from gridflock.running.memory.batch_products import Rows, entries, product
from gridflock_agent.laws.filters import LowPass
from gridflock_agent.laws.local import FLOW_FILTER_S, OMEGA_FILTER_S, injection
from gridflock_agent.laws.machine import Rotor, SuddenSteps, swing_filter_s
from gridflock_plant.arrays import Bools, Floats, Ints, slices
from gridflock_plant.emulator import Sensed


class _State(NamedTuple):
    """Where each part is in the vector. A filter has two stages."""

    omega_between: slice
    slow_omega: slice
    flow_between: slice
    slow_flow: slice
    rotor_omega: slice
    rotor_ahead: slice
    rotor_out: slice
    p_between: slice
    machine_p: slice


class Estimator:
    """The product turns the state and what is sensed into the next state and the results."""

    def __init__(self, grid: Grid, gains: GridGains) -> None:
        self._grid, self._gains = grid, gains
        case, self._T = grid.case, grid.period_s
        self._machines = at = np.flatnonzero(grid.physics.inertia)
        self._sudden = SuddenSteps(grid.physics.inertia[at])
        self._line_ends = np.concatenate([case.line_from, case.line_to])
        self._links = np.flatnonzero(np.tile(grid.areas.inside, 2))
        buses, ends = np.arange(len(case.buses)), self._line_ends[self._links]
        owners = [buses, buses, ends, ends, *[at] * 5]
        self._owners = np.concatenate(owners)
        """The bus of each entry of the state."""
        self._at = _State(*slices([len(each) for each in owners]))
        self._size = size = len(self._owners)
        self._sensed = slices([len(buses), len(self._line_ends), len(buses)], size)
        self._p, self._surprise, self._flow_change = slices([len(buses), len(at), len(at)], size)
        self._state = np.zeros(size)
        self._built_for: tuple[bytes, bytes] | None = None

    def believe(self, D: Floats, generating: Bools) -> None:
        """Take each bus's damping, and whether it still has its machine."""
        if self._built_for != (beliefs := (D.tobytes(), generating.tobytes())):
            self._built_for, self._product = beliefs, self._build(D[:, np.newaxis], generating)

    def step(self, sensed: Sensed, starting: Bools | None) -> tuple[Floats, Floats, Floats]:
        """p, the slow omega, and the slow flow out of each end of each link."""
        at = self._at
        before = np.concatenate((self._state, sensed.omega, sensed.flow_out.ravel(), sensed.load))
        if starting is not None:
            self._start(before, sensed, starting)
        after = self._product(before)
        step = self._sudden.within(after[self._surprise], after[self._flow_change], self._T)
        if step is not None:
            before[at.p_between] += step
            before[at.machine_p] += step
            after = self._product(before)
        self._state = after[: self._size]
        return after[self._p], after[at.slow_omega], after[at.slow_flow].reshape(2, -1)

    def _start(self, before: Floats, sensed: Sensed, starting: Bools) -> None:
        """Each filter of these buses starts at its first sample."""
        machines, at, none = self._machines, self._at, np.zeros(len(self._machines))
        omega, flows = sensed.omega, sensed.flow_out.ravel()
        flow, out = flows[self._links], np.bincount(self._line_ends, flows, len(omega))
        first = (omega, omega, flow, flow, omega[machines], none, out[machines], none, none)
        np.copyto(before[: self._size], np.concatenate(first), where=starting[self._owners])
        p = self._product(before)[self._surprise] * starting[machines]
        before[at.p_between] += p
        before[at.machine_p] += p
        self._sudden.forget_unless((~starting[machines]).astype(float))

    def _build(self, D: Floats, generating: Bools) -> Callable[[Floats], Floats]:
        T, at, count = self._T, self._machines, len(D)
        rows = entries(self._sensed[-1].stop)
        was = _State(*(rows[part] for part in self._at))
        omega, flow_out, d = (rows[part] for part in self._sensed)
        out = _gathering(self._line_ends, count) @ flow_out

        slow_omega = _filter(OMEGA_FILTER_S, was.omega_between, was.slow_omega)
        slow_flow = _filter(FLOW_FILTER_S, was.flow_between, was.slow_flow)
        slow_flow.follow(flow_out[self._links], T)
        p = injection(D, omega, slow_omega.follow(omega, T), out, d)

        M, share = (
            v[at, np.newaxis] for v in (self._grid.physics.inertia, self._gains.governor_share)
        )
        rotor: Rotor[Rows] = Rotor(M, share, was.rotor_omega, was.rotor_out)
        rotor.ahead, machine_p = was.rotor_ahead, _filter(swing_filter_s(T), *was[-2:])
        raw_p, flow_change = rotor.injection(T, D[at], omega[at], out[at], d[at])
        machine_p.follow(raw_p, T)
        running = generating[at, np.newaxis]
        p = p + _gathering(at, count) @ (running * machine_p.value - running * p[at])

        filters = (slow_omega.between, slow_omega.value, slow_flow.between, slow_flow.value)
        machines = (rotor.omega, rotor.ahead, rotor.out, machine_p.between, machine_p.value)
        results = (p, raw_p - was.machine_p, flow_change)
        return product([*filters, *machines, *results])


def _filter(stage_s: float, between: Rows, value: Rows) -> LowPass[Rows]:
    low_pass = LowPass(stage_s, value)
    low_pass.between = between
    return low_pass


def _gathering(positions: Ints, count: int) -> sparse.csr_array:
    """Adds up rows by their buses."""
    ones = np.ones(len(positions)), (positions, np.arange(len(positions)))
    return sparse.csr_array(ones, shape=(count, len(positions)))
