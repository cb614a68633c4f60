"""The kinds of `[[events]]`. A new one is a class with `apply`, named in `Event`."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from gridflock.scenario.places import Mistake, at
from gridflock.scenario.selectors import Buses, positions
from gridflock.scenario.units import Megawatts, Seconds, first_tick
from gridflock_broker.errors import listing
from gridflock_broker.schema import Positive, Section
from gridflock_plant.arrays import Ints
from gridflock_plant.cases import Case
from gridflock_plant.demand import Curve, Demand
from gridflock_plant.profiles import Profile, read_profile, synthetic_clouds

SYNTHETIC_CLOUDS = "synthetic-clouds"


@dataclass(frozen=True)
class Setting:
    """What an event needs to know of its scenario."""

    case: Case
    period_s: float
    duration_s: float
    seed: int
    warnings: list[str] = field(default_factory=list)
    """Events add what they had to assume."""


class _AtBuses(Section):
    buses: Buses
    at_s: Seconds = 0

    def _positions(self, setting: Setting) -> Ints:
        with at("buses"):
            return positions(self.buses, setting.case)


class LoadStep(_AtBuses):
    kind: Literal["load-step"]
    mw: Megawatts

    def apply(self, demand: Demand, setting: Setting) -> None:
        tick = first_tick(self.at_s, setting.period_s)
        demand.add_step(tick, self._positions(setting), self.mw / setting.case.base_mva)


class Ramp(_AtBuses):
    kind: Literal["ramp"]
    mw: Megawatts
    over_s: Annotated[Seconds, Field(gt=0)]

    def apply(self, demand: Demand, setting: Setting) -> None:
        where = self._positions(setting)
        ends = np.outer([0, self.mw / setting.case.base_mva], np.ones(len(where)))
        demand.add_curve(Curve(where, np.array([self.at_s, self.at_s + self.over_s]), ends))


class ProfileEvent(_AtBuses):
    """A measured or synthetic series. The base case is taken to hold its first value."""

    kind: Literal["profile"]
    file: str
    power: Literal["pv", "load"] = "pv"
    columns: Annotated[list[str], Field(min_length=1)] | None = None
    mw: Megawatts | None = None
    full_scale: Positive | None = None
    skip_s: Seconds = 0
    dates: Literal["day-first", "month-first"] | None = None
    max_gap_s: Positive | None = None

    def apply(self, demand: Demand, setting: Setting) -> None:
        where = self._positions(setting)
        profile = self._read(len(where), setting)
        if len(profile.columns) not in (1, len(where)):
            raise Mistake(
                f"{len(profile.columns)} columns ({listing(profile.columns)}) do not fit "
                f"{len(where)} buses; choose one column, or one for each bus",
                ("columns",),
            )
        if self.skip_s >= profile.time_s[-1]:
            raise Mistake(f"the profile is only {profile.time_s[-1]:g} s long", ("skip_s",))

        first = Curve(where, profile.time_s, profile.values).at(self.skip_s)
        later = profile.time_s > self.skip_s
        change = np.vstack([first, profile.values[later]]) - first
        change_mw = change * self._mw_per_unit(profile) * (-1 if self.power == "pv" else 1)
        if np.abs(change_mw).max() > 1e6:
            raise Mistake("the profile changes by more than 1,000,000 MW; scale it", ("mw",))
        time_s = np.append(0, profile.time_s[later] - self.skip_s) + self.at_s
        demand.add_curve(Curve(where, time_s, change_mw / setting.case.base_mva))
        setting.warnings.extend(profile.warnings)
        if time_s[-1] < setting.duration_s - setting.period_s:
            name = Path(self.file).name
            setting.warnings.append(f"{name} ends at {time_s[-1]:g} s; its last value is held.")

    def _read(self, plants: int, setting: Setting) -> Profile:
        with at("file"):
            if self.file == SYNTHETIC_CLOUDS:
                return synthetic_clouds(setting.seed, plants, self.skip_s + setting.duration_s)
            return read_profile(
                Path(self.file), self.columns, dates=self.dates, max_gap_s=self.max_gap_s
            )

    def _mw_per_unit(self, profile: Profile) -> float:
        if self.mw is None:
            if self.full_scale or self.file == SYNTHETIC_CLOUDS:
                raise Mistake("is missing: give the MW at full scale", ("mw",))
            return 1
        largest = 1 if self.file == SYNTHETIC_CLOUDS else float(np.abs(profile.values).max())
        return self.mw / (self.full_scale or largest or 1)


Event = Annotated[LoadStep | Ramp | ProfileEvent, Field(discriminator="kind")]
