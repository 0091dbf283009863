"""Whether equal objects measure alike, beside 20 plain iterations of Richardson-Lucy.

python benchmarks/photometry.py

Both get the microscope's label. Each figure is a false difference in per cent.
"""

from collections.abc import Callable, Iterator

import numpy as np
from measuring import GAIN, OFFSET, table
from scipy import ndimage, signal

from napari_epp import deblur, psf
from napari_epp.analysis import baselines
from napari_epp.common import Array, finish

LENS = psf.Microscope("widefield", na=1.3, emission=560, immersion=1.515)
PIXEL, VOXEL, SIDE, GLOW = (0.07, 0.07), (0.3, 0.11, 0.11), 200, 15
PLACES = [(y, x) for y in range(16, 110, 24) for x in range(16, 190, 24)]
LUCY_ITERATIONS = 20

Restore = Callable[[Array], Array]


def spacing_of(frame: Array) -> tuple[float, ...]:
    return PIXEL if frame.ndim == 2 else VOXEL


def ours(film: Array) -> Array:
    axes = "TYX" if film.ndim == 3 else "TZYX"
    return deblur(film, LENS, spacing=spacing_of(film[0]), axes=axes).restored


def lucy(film: Array) -> Array:
    kernel = LENS.array(spacing_of(film[0]))
    lead = (None,) * (3 - kernel.ndim)
    runs = (baselines.richardson_lucy(x[lead], kernel[lead], LUCY_ITERATIONS) for x in film)
    return np.reshape([finish(run) for run in runs], film.shape)


def shoot(scene: Array, seed: int = 0) -> Array:
    light = signal.fftconvolve(scene, LENS.array(spacing_of(scene)), "same").clip(0) + GLOW
    rng = np.random.default_rng(seed)
    return np.rint(OFFSET + GAIN * (rng.poisson(light) + rng.normal(0, 1.5, scene.shape)))


def spots(photons: float) -> Array:
    scene = np.zeros((SIDE, SIDE))
    scene[tuple(np.transpose(PLACES))] = photons
    return ndimage.gaussian_filter(scene, 0.6)


def boxes(image: Array, places: list, reach: int) -> Array:
    """Return the photons around each place, above the level around them all."""
    around = [[slice(i - reach - 3, i + reach + 4) for i in place] for place in places]
    wide = np.array([image[tuple(box)] for box in around]) / GAIN
    return (wide - np.median(wide))[:, *[slice(3, -3)] * image.ndim]


def measures(image: Array) -> Array:
    """Return the spots' mean peak, light, and diameter as the root of their ratio."""
    found = boxes(image, PLACES, 5)
    peak, light = found.max(axis=(1, 2)).mean(), found.sum(axis=(1, 2)).mean()
    return np.array([peak, light, (light / peak) ** 0.5])


def off(value: Array, truth: Array | float) -> Array:
    return 100 * np.abs(value / truth - 1)


def figures(restore: Restore) -> Iterator[tuple[str, float]]:
    cell = 2000.0 * (np.hypot(*(np.indices((SIDE, SIDE)) - [[[170]], [[100]]])) < 25)
    changes = []
    for photons in (400, 2000, 10_000):
        control, treated = shoot(spots(photons)), shoot(spots(photons) + cell, 1)
        treated[:130] = control[:130]
        changes.append(off(*(measures(restore(x[None])[0]) for x in (treated, control))))
    for name, worst in zip(("peak", "light", "diameter"), np.max(changes, axis=0), strict=True):
        yield f"A bright cell elsewhere: the spots' {name}", worst

    event = shoot(spots(1000))
    film = np.array([shoot(spots(0), seed) for seed in range(1, 101)])
    film[42] = event
    peaks = (measures(x)[0] for x in (restore(film)[42], restore(event[None])[0]))
    yield "One frame among 99 empty ones: the spots' peak", off(*peaks)

    for photons in (400, 10_000):
        light = measures(restore(shoot(spots(photons))[None])[0])[1]
        yield f"Spots of {photons:,} photons: their light against the truth", off(light, photons)

    rng, scene = np.random.default_rng(0), np.zeros((24, 120, 120))
    places = [(rng.integers(9, 15), y, x) for y in range(15, 110, 22) for x in range(15, 110, 22)]
    for peak in (40, 400):
        scene[tuple(np.transpose(places))] = photons = peak / LENS.array(VOXEL).max()
        light = boxes(restore(shoot(scene)[None])[0], places, 3).sum() / len(places)
        yield f"In a widefield stack, with raw peaks of {peak}: the same", off(light, photons)

    blank = shoot(0 * scene)
    yield (
        "Noise alone: its range, of the image's",
        100 * np.ptp(restore(blank[None])) / np.ptp(blank),
    )


if __name__ == "__main__":
    pairs = zip(figures(lucy), figures(ours), strict=True)
    rows = ([name, f"{theirs:.1f}", f"{own:.1f}"] for (name, theirs), (_, own) in pairs)
    table(["Measurement", "Richardson-Lucy", "napari-epp"], rows)
