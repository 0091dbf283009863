"""Refit constants of the adaptive method on the fitting problems, and print the new values.

python benchmarks/fit.py peak_floor plane.strength --only Fibres Puncta

Each named constant is scaled up and down in ever finer steps, and a change is kept if it raises the
score by more than chance would. The score is the lead in PSNR, and the detection of faint spots,
less the error in bright spots' light. Copy the values into Tuning, run quality.py, photometry.py
and pairs.py, and look at real images.
"""

import argparse
from dataclasses import fields, is_dataclass, replace
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
from problems import Problem, problems
from rivals import best_lucy
from spots import bright_spots, faint_spots

from napari_epp import deblur
from napari_epp.methods import METHODS
from napari_epp.methods.adaptive.method import Adaptive
from napari_epp.methods.adaptive.tuning import Tuning

STEPS = (1.6, 1.25, 1.1)
LEAST_GAIN = 0.01  # dB
LOSS_WEIGHT = 3  # falling behind the rival counts this many times as much as leading it
DB_PER_F1 = 5  # so 0.02 of F1 is worth 0.1 dB
DB_PER_FLUX = 10  # and so is 1% of error in the light
NAMES = [
    f"{name}.{field.name}" if field else name
    for name, value in vars(Tuning()).items()
    for field in (fields(value) if is_dataclass(value) else [None])
]


class Score:
    def __init__(self, chosen: list[Problem]) -> None:
        self._problems = [(problem, problem.psnr(best_lucy(problem)[0])) for problem in chosen]
        self._faint, self._bright = list(faint_spots("fitting")), bright_spots("fitting")

    def __call__(self, tuning: Tuning) -> float:
        METHODS["adaptive"] = Adaptive(tuning)
        leads = np.array([p.psnr(_restored(p)) - rival for p, rival in self._problems])
        lead = np.where(leads < 0, LOSS_WEIGHT * leads, leads).mean()
        f1 = np.mean([spots.f1(_restored(spots)) for spots in self._faint])
        error = self._bright.flux_error(_restored(self._bright))
        print(f"  lead {lead:+.3f} dB, F1 {f1:.3f}, flux error {error:.2%}", flush=True)
        return float(lead + DB_PER_F1 * f1 - DB_PER_FLUX * error)


def _restored(case: Any) -> np.ndarray:
    return deblur(case.image, case.kernel).restored


def value_of(tuning: Tuning, name: str) -> Any:
    return reduce(getattr, name.split("."), tuning)


def scaled(constants: Any, name: str, factor: float) -> Any:
    field, _, inner = name.partition(".")
    value = getattr(constants, field)
    if inner:
        value = scaled(value, inner, factor)
    elif isinstance(value, tuple):
        value = tuple(float(f"{one * factor:.3g}") for one in value)
    elif field.endswith("steps"):
        value = max(round(value * factor), 1)
    else:
        value = float(f"{value * factor:.3g}")
    return replace(constants, **{field: value})


def refit(names: list[str], score: Score) -> Tuning:
    best = score(tuning := Tuning())
    for step, name in product(STEPS, names):
        for factor in (step, 1 / step):
            while (tried := score(other := scaled(tuning, name, factor))) >= best + LEAST_GAIN:
                best, tuning = tried, other
                print(f"Kept {name} = {value_of(tuning, name)}", flush=True)
    return tuning


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=NAMES)
    parser.add_argument("--only", nargs="+", default=[""], help="problems that start like this")
    arguments = parser.parse_args()
    chosen = [p for p in problems("fitting") if p.name.startswith(tuple(arguments.only))]
    fitted = refit(arguments.names, Score(chosen))
    print(*(f"{name} = {value_of(fitted, name)}" for name in arguments.names), sep="\n")
