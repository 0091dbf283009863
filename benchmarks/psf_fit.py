"""What fitting the PSF finds, what that gains, and what it costs.

python benchmarks/psf_fit.py [found] [gains] [cost]
"""

import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import specimens
from measuring import camera, table
from scipy import fft, ndimage, signal
from skimage.registration import phase_cross_correlation

from napari_epp import deblur
from napari_epp.common import Array, Shape, finish
from napari_epp.images import Image
from napari_epp.plans import Overrides, fit_psfs, resolve
from napari_epp.psf import FITTED, Microscope, Target

SPACING = (0.25, 0.1, 0.1)
SHAPE, SIDE = (28, 96, 96), 16  # the specimen goes on for SIDE pixels beyond the image
LABEL = Microscope("widefield", na=1.25, emission=520, immersion=1.515)
CASES: list[tuple[str, Any, dict[str, Any]]] = [
    ("widefield", specimens.fibres, {}),
    ("widefield", specimens.nuclei, {}),
    ("widefield", specimens.junctions, {"spherical": 0.6}),
    ("widefield", specimens.puncta, {"spherical": -1.2}),
    ("widefield", specimens.foci, {"coma": (0.3, -0.2), "astigmatism": (0, 0.4)}),
    ("widefield", specimens.nuclei, {"dimming": 1.2}),
    ("widefield", specimens.fibres, {"spherical": -0.5, "spherical_growth": -0.12}),
    ("confocal", specimens.vesicles, {}),
    ("confocal", specimens.fibres, {"spherical": 0.5}),
    ("spinning-disk", specimens.puncta, {"spherical": -0.5}),
    ("two-photon", specimens.fibres, {"spherical": 0.5}),
    ("light-sheet", specimens.puncta, {"astigmatism": (0.4, 0)}),
]


def imaged(make: Any, optics: Microscope, shape: Shape = SHAPE) -> tuple[Array, Array]:
    """The image, with 600 photons at its brightest, and the truth."""
    planes, *sides = shape
    scene = make((planes, *(n + 2 * SIDE for n in sides)), np.random.default_rng(3), 0.6)
    scene *= signal.windows.tukey(planes, 0.4)[:, None, None]
    depths = np.linspace(0, planes - 1, 5 if optics.changes_along_z else 1)
    light = sum(
        signal.fftconvolve(
            scene * np.interp(range(planes), depths, share)[:, None, None],
            optics.at_plane(Target(3, SPACING, planes=planes), depth),
            "same",
        )
        for depth, share in zip(depths, np.eye(len(depths)), strict=True)
    )
    light, truth = (x[:, SIDE:-SIDE, SIDE:-SIDE] for x in (light, scene))
    return camera(600 * light / np.quantile(light, 0.999) + 5), truth


def fitted(image: Array, optics: Microscope) -> Any:
    plan = resolve(Image(image, "ZYX", SPACING), Overrides(psf=(optics,)))
    return finish(fit_psfs(plan)).recipe.psf[0]


def described(optics: Microscope) -> str:
    values = {name: getattr(optics, name) for name in FITTED}
    parts = (f"{name} {np.round(v, 2).tolist()}" for name, v in values.items() if np.any(v))
    return ", ".join(parts).replace("[", "(").replace("]", ")") or "none"


def decibels(image: Array, truth: Array, optics: Microscope) -> str:
    """Signal to error after the best shift, gain and offset, which a PSF's centring sets."""
    result = deblur(image, optics, spacing=SPACING, fit_psf=False).restored
    shift = phase_cross_correlation(truth, result, upsample_factor=10, normalization=None)[0]
    moved = fft.ifftn(ndimage.fourier_shift(fft.fftn(result), shift)).real
    return f"{-10 * np.log10(1 - np.corrcoef(moved.ravel(), truth.ravel())[0, 1] ** 2):.1f}"


def cases() -> Iterator[tuple[list[str], Array, Array, list[Microscope]]]:
    """The row's labels, the image, the truth, and the nominal, fitted and true optics."""
    for kind, make, faults in CASES:
        nominal = replace(LABEL, model=kind)
        true = replace(nominal, **faults)
        image, truth = imaged(make, true)
        optics = [nominal, fitted(image, nominal), true]
        yield [kind, make.__name__, described(true)], image, truth, optics


def found() -> None:
    rows = ([*labels, described(optics[1])] for labels, _, _, optics in cases())
    table(["Microscope", "Specimen", "True fault", "Found"], rows)


def gains() -> None:
    rows = (
        [*labels, *(decibels(image, truth, one) for one in optics)]
        for labels, image, truth, optics in cases()
        if optics[0] != optics[2]
    )
    table(["Microscope", "Specimen", "True fault", "Nominal, dB", "Fitted", "True"], rows)


def processor_seconds(job: Callable[..., object], *args: Any, **options: Any) -> float:
    start = time.process_time()
    job(*args, **options)
    return time.process_time() - start


def cost() -> None:
    """Of a fit that has everything to find."""
    faulty = replace(LABEL, spherical=-0.5, spherical_growth=-0.12, coma=0.3, dimming=1.0)
    image, _ = imaged(specimens.fibres, faulty, (32, 256, 256))
    deblur(image[:12, :40, :40], LABEL, spacing=SPACING)  # compiles, or loads the compiled loops
    solve = processor_seconds(deblur, image, LABEL, spacing=SPACING, fit_psf=False)
    stacks = [image, np.tile(image, (1, 8, 8))]
    fits = [processor_seconds(fitted, stack, LABEL) for stack in stacks]
    rows = (
        [" × ".join(map(str, stack.shape)), f"{fit:.1f} s", f"{fit / solve:.2f}"]
        for stack, fit in zip(stacks, fits, strict=True)
    )
    table(["Stack", "Fit", f"Over a plain run of 32 × 256 × 256 ({solve:.1f} s)"], rows)


if __name__ == "__main__":
    for section in (found, gains, cost):
        if section.__name__ in (sys.argv[1:] or [section.__name__]):
            section()
