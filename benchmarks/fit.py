"""Refit constants of the adaptive method on the fitting problems, and print the new values.

python benchmarks/fit.py strength pull --only Fibres Puncta

Each named field of `Tuning` is scaled up and down in ever finer steps, and a change is kept if it
raises the score by more than chance would. Copy the values into napari_epp/tuning.py, run
quality.py on the held-out problems, and look at real images: PSNR hides lost and false objects.
"""

import argparse
from dataclasses import fields
from itertools import product

import numpy as np
from napari_epp.tuning import TUNING
from problems import Problem, problems
from rivals import best_lucy

from napari_epp import deblur

STEPS = (1.6, 1.25, 1.1)
LEAST_GAIN = 0.01  # dB
LOSS_WEIGHT = 3  # falling behind the rival counts this many times as much as leading it


def score(cases: list[tuple[Problem, float]]) -> float:
    leads = np.array([p.psnr(deblur(p.image, p.kernel).restored) - rival for p, rival in cases])
    return float(np.where(leads < 0, LOSS_WEIGHT * leads, leads).mean())


def scaled(value: float | tuple[float, ...], factor: float) -> float | tuple[float, ...]:
    if isinstance(value, tuple):
        return tuple(round(one * factor, 4) for one in value)
    return max(round(value * factor), 1) if isinstance(value, int) else round(value * factor, 4)


def refit(names: list[str], cases: list[tuple[Problem, float]]) -> None:
    best = score(cases)
    print(f"At the start: {best:+.3f} dB")
    for step, name in product(STEPS, names):
        for factor in (step, 1 / step):
            while True:
                kept = getattr(TUNING, name)
                setattr(TUNING, name, scaled(kept, factor))
                if (tried := score(cases)) < best + LEAST_GAIN:
                    setattr(TUNING, name, kept)
                    break
                best = tried
                print(f"{name} = {getattr(TUNING, name)}: {best:+.3f} dB", flush=True)
    print(*(f"{name} = {getattr(TUNING, name)}" for name in names), sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=[field.name for field in fields(TUNING)])
    parser.add_argument("--only", nargs="+", default=[""], help="problems that start like this")
    arguments = parser.parse_args()
    chosen = (p for p in problems("fitting") if p.name.startswith(tuple(arguments.only)))
    refit(arguments.names, [(p, p.psnr(best_lucy(p)[0])) for p in chosen])
