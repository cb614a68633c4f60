"""The 39-bus grid in ANDES: AC power flow, round-rotor machines, exciters and governors."""

import math

import numpy as np

from gridflock_broker.errors import InputError
from gridflock_plant.arrays import Floats
from gridflock_plant.models.andes_case import NAME, andes_ieee39
from gridflock_plant.models.andes_system import added, build_system, quiet
from gridflock_plant.models.base import Diverged, GridState, Physics

LONGEST_SUBSTEP_S = 0.05
_HALVINGS = 5


class AndesModel:
    """A machine's bus reports its rotor's speed, and any other bus the reading of a meter."""

    def __init__(self, physics: Physics, period_s: float) -> None:
        _check(physics)
        case = physics.case
        self._nominal_rad_s = physics.nominal_rad_s
        self._substeps = math.ceil(period_s / LONGEST_SUBSTEP_S)
        self._substep_s = period_s / self._substeps
        self._system = system = build_system(physics)

        names = [added(bus) for bus in case.buses.tolist()]
        self._loads = np.array(system.PQ.idx2uid(names))
        self._meters = np.array(system.BusFreq.idx2uid(names))
        self._buses = np.array(system.Bus.idx2uid(case.buses.tolist()))
        self._machine_buses = np.searchsorted(case.buses, system.GENROU.bus.v)
        # Lines by circuits: +1 or -1, by the way that the circuit runs along its line.
        self._along = np.zeros((len(case.line_ends), system.Line.n))
        for circuit, (start, end) in enumerate(
            zip(system.Line.bus1.v, system.Line.bus2.v, strict=True)
        ):
            line = case.line_ends.index((min(start, end), max(start, end)))
            self._along[line, circuit] = 1 if start < end else -1

        self._base_load = system.PQ.Ppf.v[self._loads]
        self._base_flow = self._mid_line_flow()
        rest = np.zeros(len(names))
        self.state = GridState(rest, np.zeros(len(self._along)), rest, system.Bus.v.v[self._buses])

    def advance(self, demand: Floats, load: Floats) -> None:
        system = self._system
        system.PQ.Ppf.v[self._loads] = self._base_load + demand + load
        with quiet():
            for _ in range(self._substeps):
                self._step(self._substep_s, _HALVINGS)
        if not system.TDS.check_criteria():
            raise Diverged(f"the machines lost synchronism at {system.dae.t:.2f} s")
        speed = system.BusFreq.f.v[self._meters]
        speed[self._machine_buses] = system.GENROU.omega.v
        self.state = GridState(
            omega=(speed - 1) * self._nominal_rad_s,
            flow=self._mid_line_flow() - self._base_flow,
            load=load,
            voltage=system.Bus.v.v[self._buses],
        )

    def _step(self, step_s: float, halvings: int) -> None:
        """One trapezoidal step. `TDS.run` would add its events, its log and a progress bar."""
        dae, solver = self._system.dae, self._system.TDS
        solver.h = step_s
        dae.t += step_s
        if solver.itm_step():
            return
        dae.t -= step_s
        if solver.busted or not halvings:
            raise Diverged(
                f"ANDES found no AC solution after {dae.t:.2f} s: "
                "the voltage has probably collapsed under the load"
            )
        for _ in range(2):
            self._step(step_s / 2, halvings - 1)

    def _mid_line_flow(self) -> Floats:
        """What enters one end, less half the loss, so that both ends agree on one figure."""
        lines = self._system.Line
        return np.asarray(self._along @ (lines.a1.e - lines.a2.e) / 2)


def _check(physics: Physics) -> None:
    case, own = physics.case, andes_ieee39()
    if case.name != NAME or case.line_ends != own.line_ends:
        raise InputError(f'the model "andes" runs only the case "{NAME}", not "{case.name}"')
    if not (
        case.frequency_hz == own.frequency_hz
        and np.allclose(case.inertia_s, own.inertia_s)
        and np.allclose(case.governor_gain_pu, own.governor_gain_pu)
    ):
        raise InputError(
            'the model "andes" has its own frequency, inertia and droop, which cannot be changed'
        )
    if not physics.governors:
        raise InputError('the model "andes" always has governors; they cannot be turned off')
