"""Deblurring problems with a known answer, in two sets that share no scene.

The constants are fitted on "fitting". Figures are from "reported", whose specimens come from the
same generators with other seeds.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import specimens
from measuring import GAIN, OFFSET, camera, observed
from skimage import data

from napari_epp import psf
from napari_epp.common import Array

SEEDS = {"fitting": 1, "reported": 2}
GENERATED = (
    specimens.puncta, specimens.fibres, specimens.junctions, specimens.vesicles,
    specimens.nuclei, specimens.foci,
)  # fmt: skip

Label = tuple[psf.Microscope, tuple[float, ...]]  # with the pixel size


class Problem(NamedTuple):
    name: str
    image: Array
    truth: Array
    kernel: Array
    offset: float = 0  # the rivals are told it, and napari-epp is not
    label: Label | None = None  # what a user would know of the PSF

    def psnr(self, x: Array) -> float:
        return float(10 * np.log10(np.ptp(self.truth) ** 2 / np.mean((x - self.truth) ** 2)))


def core(kernel: Array, *halves: int) -> Array:
    """The middle of a PSF, so that a small scene can hold it."""
    sides = zip(kernel.shape, halves, strict=True)
    middle = kernel[tuple(slice(max(n // 2 - h, 0), n // 2 + h + 1) for n, h in sides)]
    return middle / middle.sum()


def even_noise(name: str, scene: Array, kernel: Array, share: float) -> Problem:
    blurred, truth = observed(scene.astype(float), kernel)
    noise = np.random.default_rng(0).normal(0, share * np.sqrt(np.mean(blurred**2)), truth.shape)
    return Problem(f"{name}, {share:.0%} noise", blurred + noise, truth, kernel)


def shot_noise(
    name: str, scene: Array, kernel: Array, photons: int, glow: Array | float = 2
) -> Problem:
    scene = scene.astype(float) - scene.min()
    blurred, truth = observed(scene / np.quantile(scene, 0.999) * photons + glow, kernel)
    name = f"{name}, {photons} photons"
    return Problem(name, camera(blurred), OFFSET + GAIN * truth, kernel, OFFSET)


def problems(split: str) -> Iterator[Problem]:
    yield from photographs(split)
    rng = np.random.default_rng(SEEDS[split])
    for make in GENERATED:
        for photons in (40, 250, 2500):
            yield _generated(make, *_plane_psf(rng), (176, 176), photons, rng)
    for make in GENERATED:
        for photons in (400, 5000):
            yield _generated(make, *_volume_psf(rng), (22, 64, 64), photons, rng)


def photographs(split: str) -> Iterator[Problem]:
    airy = core(
        psf.widefield(spacing=(0.065, 0.065), na=1.3, emission=520, immersion=1.515), 14, 14
    )
    blur, tissue = psf.gaussian(2), data.immunohistochemistry()
    if split == "fitting":
        yield even_noise(
            "Astronaut, disk 5", data.astronaut()[20:240, 120:340, 1], psf.disk(5), 0.01
        )
        yield even_noise("Coins, σ 2", data.coins()[20:240, 20:240], blur, 0.03)
        yield even_noise("Page, motion 11", data.page()[:, 100:330], psf.motion(11, 70), 0.01)
        yield even_noise("Moon, σ 2", data.moon()[:220, :220], blur, 0.02)
        yield even_noise("Grass, σ 1.5", data.grass()[:220, :220], psf.gaussian(1.5), 0.02)
        yield shot_noise("Gravel, Airy", data.gravel()[:220, :220], airy, 1000)
        yield shot_noise("Inverted cat, σ 2", 255 - data.chelsea()[40:260, 100:320, 1], blur, 100)
        return
    yield even_noise("Camera, disk 4", data.camera()[60:330, 150:420], psf.disk(4), 0.01)
    yield even_noise("Text, motion 9", data.text()[:, :300], psf.motion(9, 20), 0.02)
    yield even_noise("Tissue, σ 2", tissue[240:, 240:, 0], blur, 0.01)
    yield even_noise("Phase cell, σ 2", data.cell()[240:512, 278:], blur, 0.02)
    yield even_noise("Retina, σ 2", data.retina()[600:872, 500:772, 1], blur, 0.02)
    yield shot_noise("Inverted tissue, Airy", 255 - tissue[220:, :292, 2], airy, 200)
    yield shot_noise("Galaxies, σ 2", data.hubble_deep_field()[400:672, 500:772, 1], blur, 1000)


def _plane_psf(rng: np.random.Generator) -> tuple[Array, Label]:
    """From two pixels wide to twelve."""
    pixel = np.exp(rng.uniform(np.log(0.025), np.log(0.11)))
    kind = "widefield" if rng.random() < 0.6 else "confocal"
    optics, half = psf.Microscope(kind, na=1.3, emission=530, immersion=1.515), round(0.8 / pixel)
    return core(optics.array((pixel, pixel)), half, half), (optics, (pixel, pixel))


def _volume_psf(rng: np.random.Generator) -> tuple[Array, None]:
    """No label describes it, as it lacks the haze that a small scene could not hold."""
    pixel = rng.uniform(0.065, 0.12)
    make = psf.widefield if rng.random() < 0.7 else psf.confocal
    spacing = rng.uniform(0.18, 0.3), pixel, pixel
    return core(make(spacing=spacing, na=1.2, emission=530, immersion=1.333), 9, 18, 18), None


def _generated(
    make: object,
    kernel: Array,
    label: Label | None,
    shape: tuple[int, ...],
    photons: int,
    rng: np.random.Generator,
) -> Problem:
    shape = tuple(n + m - 1 for n, m in zip(shape, kernel.shape, strict=True))
    scene = make(shape, rng, width=rng.uniform(0.45, 0.9), crowding=np.exp(rng.uniform(-0.6, 0.6)))
    unevenness = rng.choice([0, 0.4]) * specimens.mottle(shape, 35, rng)
    glow = np.exp(rng.uniform(0, 3) + unevenness)
    name = "3D " * (len(shape) == 3) + make.__name__
    return shot_noise(name[0].upper() + name[1:], scene, kernel, photons, glow)._replace(
        label=label
    )
