"""Section V-E: Gaussian noise on every measurement, drawn anew at each bus and tick."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import detrend

from gridflock.study.claims import BAND_MHZ, Claim, Findings, Part, Records, rises
from gridflock.study.plots import frequencies, plot
from gridflock.study.records import Record
from gridflock.study.trials import Setup, Table, Trial, scenario
from gridflock_plant.arrays import Floats

DURATION_S = {"paper": 150, "wave": 35}
WINDOW_S = 20

RESTORED = Claim(
    "restored",
    "Section V-E",
    "Frequency returns to nominal in spite of the noise.",
    f"At each level, its mean over the last {WINDOW_S} s is within 1 mHz of nominal.",
)
GROWS = Claim(
    "ripple-grows",
    "Section V-E",
    "The loads keep moving with the noise, and more noise moves loads and frequency more.",
    f"The RMS ripple of both about their trend, over the last {WINDOW_S} s, grows with each level.",
)


@dataclass(frozen=True)
class _Noise:
    key: str
    levels: tuple[float, ...]
    unit: str

    def plan(self, setup: Setup) -> dict[Trial, Table]:
        return {
            subject._replace(level=level): scenario(
                subject, DURATION_S[subject.law], faults=[{"kind": "sensor", self.key: level}]
            )
            for subject in setup.subjects
            for level in self.levels
        }

    def judge(self, setup: Setup, records: Records) -> Findings:
        names = [f"{level:g} {self.unit}" for level in self.levels]
        found = Findings([f"The standard deviations are {', '.join(names)}, in that order."])
        for subject in setup.subjects:
            runs = [records[subject._replace(level=level)] for level in self.levels]
            means = [run.measure(run.deviation_mhz[run.last(WINDOW_S)].mean()) for run in runs]
            frequency = [_ripple(run, run.deviation_mhz) for run in runs]
            loads = [_ripple(run, run.loads_mw) for run in runs]
            found.verdicts += [
                RESTORED.test(subject, max(map(abs, means)) <= BAND_MHZ, mean_deviation_mhz=means),
                GROWS.test(
                    subject,
                    rises(frequency) and rises(loads),
                    frequency_ripple_mhz=frequency,
                    load_ripple_mw=loads,
                ),
            ]
            # The noisiest is drawn first, so that it hides no other.
            named = dict(zip(names[::-1], runs[::-1], strict=True))
            at_16 = {name: (run.time_s, run.loads_mw[:, 15]) for name, run in named.items()}
            found.exhibits += [
                frequencies(f"{subject.name}: frequency", named),
                plot(f"{subject.name}: the load at bus 16", "Change of load (MW)", at_16),
            ]
        return found


def _ripple(record: Record, values: Floats) -> float:
    return record.measure(np.std(detrend(values[record.last(WINDOW_S)], axis=0)))


def _part(title: str, noise: _Noise) -> Part:
    return Part(title, noise.plan, noise.judge)


OF_FREQUENCY = _part("Noise on frequency", _Noise("frequency_noise_hz", (0.001, 0.003, 0.01), "Hz"))
OF_FLOW = _part("Noise on line flows", _Noise("flow_noise_mw", (1, 3, 10), "MW"))
