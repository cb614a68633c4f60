"""Section V-D: the controller's damping is some factor times the true one."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from gridflock.study.claims import BAND_MHZ, OURS, Claim, Findings, Part, Records, Verdict, rises
from gridflock.study.plots import frequencies
from gridflock.study.records import Record
from gridflock.study.trials import (
    PAPER,
    WAVE,
    WAVE_ON_ANDES,
    Setup,
    Table,
    Trial,
    scenario,
    wrong_damping,
)

FACTORS = (0, 0.1, 0.5, 1, 2, 10)
DURATIONS_S = {
    PAPER: (120, 600, 150, 80, 80, 80),
    WAVE: (30, 40, 30, 30, 30, 30),
    WAVE_ON_ANDES: (35, 100, 30, 30, 20, 30),
}
TENFOLD_RETUNED = WAVE_ON_ANDES._replace(level=-10)
CALMER_GAINS = {"admittance": 2, "angle_weight": 0.02}

NOT_RESTORED = Claim(
    "zero",
    "Section V-D",
    "With its damping set to zero, the controller steadies frequency but leaves an offset.",
    "In the last 10 s frequency moves by under 0.1 mHz, and it ends over 1 mHz from nominal.",
)
RESTORED = Claim(
    "restored",
    "Section V-D",
    "The controller tolerates a wrong damping.",
    "Frequency settles within 1 mHz at 0.1, 0.5, 1, 2 and 10 times the true value.",
)
SLOWER = Claim(
    "smaller-is-slower",
    "Section V-D",
    "Too small a value slows the return.",
    "The settling time grows from a factor of 1 to 0.5 to 0.1.",
)
FASTER = Claim(
    "larger-is-faster",
    "Section V-D",
    "Too large a value speeds the return.",
    "The settling time falls from a factor of 1 to 2 to 10.",
)
OSCILLATES = Claim(
    "larger-oscillates",
    "Section V-D",
    "Too large a value makes frequency oscillate more.",
    "The overshoot above nominal is larger at a factor of 10 than at 1.",
)
RETUNED = Claim(
    "tenfold-retuned",
    OURS,
    "With governors, ten times the true bias is tolerated by calmer gains than the default.",
    "With admittance = 2 and angle_weight = 0.02, frequency settles within 1 mHz.",
)


def plan(setup: Setup) -> dict[Trial, Table]:
    runs = {
        subject._replace(level=factor): scenario(subject, duration_s, faults=wrong_damping(factor))
        for subject in setup.subjects
        for factor, duration_s in zip(FACTORS, DURATIONS_S[subject], strict=True)
    }
    if setup.andes:
        runs[TENFOLD_RETUNED] = scenario(TENFOLD_RETUNED, 40, faults=wrong_damping(10))
        runs[TENFOLD_RETUNED]["control"]["gains"] = CALMER_GAINS
    return runs


def judge(setup: Setup, records: Records) -> Findings:
    found = Findings(["On ANDES the factor scales the whole frequency bias, governors included."])
    for subject in setup.subjects:
        by_factor = {factor: records[subject._replace(level=factor)] for factor in FACTORS}
        found.verdicts += _verdicts(subject, by_factor)
        named = {f"{factor:g} times": record for factor, record in by_factor.items()}
        until_s = 150 if subject.law == "paper" else 40
        found.exhibits.append(frequencies(subject.name, named, until_s))
    if setup.andes:
        settles_s = records[TENFOLD_RETUNED].settles_s("frequency")
        verdict = RETUNED.test(WAVE_ON_ANDES, settles_s < math.inf, settles_in_s=settles_s)
        found.verdicts.append(verdict)
    return found


def _verdicts(subject: Trial, by_factor: Mapping[float, Record]) -> Iterator[Verdict]:
    zero = by_factor[0]
    movement = zero.measure(np.ptp(zero.deviation_mhz[zero.last(10)]))
    yield NOT_RESTORED.test(
        subject,
        movement < 0.1 and abs(zero.final_mhz) > BAND_MHZ,
        final_deviation_mhz=zero.final_mhz,
        movement_mhz=movement,
    )

    def settles_s(*factors: float) -> list[float]:
        return [by_factor[factor].settles_s("frequency") for factor in factors]

    every, smaller, larger = settles_s(*FACTORS[1:]), settles_s(1, 0.5, 0.1), settles_s(1, 2, 10)
    yield RESTORED.test(subject, max(every) < math.inf, settles_in_s=every)
    yield SLOWER.test(subject, rises(smaller), settles_in_s=smaller)
    yield FASTER.test(subject, rises(larger[::-1]), settles_in_s=larger)
    overshoot = [by_factor[factor].deviation_mhz.max() for factor in (1, 10)]
    yield OSCILLATES.test(subject, rises(overshoot), overshoot_mhz=overshoot)


PART = Part("Wrong damping", plan, judge)
