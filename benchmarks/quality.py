"""PSNR of both methods, untuned, beside three rivals that are tuned against the true image.

python benchmarks/quality.py
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from measuring import GAIN, OFFSET, camera, observed, table, widefield_core
from skimage import data, restoration

from napari_epp import deblur, psf
from napari_epp.analysis import baselines, metrics
from napari_epp.common import Array, finish
from napari_epp.samples import phantom


class Case(NamedTuple):
    name: str
    image: Array
    truth: Array
    kernel: Array
    offset: float = 0  # the rivals are told it, and napari-epp is not


def even_noise(name: str, scene: Array, kernel: Array, share: float) -> Case:
    blurred, truth = observed(scene.astype(float), kernel)
    noise = np.random.default_rng(0).normal(0, share * np.sqrt(np.mean(blurred**2)), truth.shape)
    return Case(f"{name}, {share:.0%} noise", blurred + noise, truth, kernel)


def shot_noise(name: str, scene: Array, kernel: Array, photons: int) -> Case:
    scene = scene.astype(float) - scene.min()
    blurred, truth = observed(scene / np.quantile(scene, 0.999) * photons + 2, kernel)
    return Case(
        f"{name}, {photons} photons", camera(blurred), OFFSET + GAIN * truth, kernel, OFFSET
    )


def cases() -> Iterator[Case]:
    airy = psf.widefield(spacing=(0.065, 0.065), na=1.3, emission=520, immersion=1.515)
    tissue, blur = data.immunohistochemistry(), psf.gaussian(2)
    yield even_noise("Camera, disk 4", data.camera()[60:330, 150:420], psf.disk(4), 0.01)
    yield even_noise("Text, motion 9", data.text()[:, :300], psf.motion(9, 20), 0.02)
    yield even_noise("Tissue, σ 2", tissue[240:, 240:, 0], blur, 0.01)
    yield even_noise("Phase cell, σ 2", data.cell()[240:512, 278:], blur, 0.02)
    yield even_noise("Retina, σ 2", data.retina()[600:872, 500:772, 1], blur, 0.02)
    yield shot_noise("Inverted tissue, Airy", 255 - tissue[220:, :292, 2], airy, 200)
    yield shot_noise("Galaxies, σ 2", data.hubble_deep_field()[400:672, 500:772, 1], blur, 1000)
    yield shot_noise("Filaments, σ 2", phantom((272, 272), 5), blur, 100)
    yield shot_noise("Filaments, Airy", phantom((292, 292), 6), airy, 2000)
    yield shot_noise("3D filaments, widefield", phantom((38, 96, 96), 7), widefield_core(), 500)


def mirrored(case: Case, method: Callable[[Array], Array]) -> Array:
    """scikit-image assumes darkness or wrapping at the border, so give it a mirrored margin."""
    margins = [(m, m) for m in case.kernel.shape]
    padded = np.pad(np.maximum(case.image.astype("f4") - case.offset, 1e-3), margins, "symmetric")
    return method(padded)[tuple(slice(m, -m) for m in case.kernel.shape)] + case.offset


def scores(case: Case) -> list[float]:
    def best(*results: Array) -> float:
        return max(metrics.psnr(x, case.truth, np.ptp(case.truth)) for x in results)

    def lucy(count: int) -> Array:
        return mirrored(case, lambda x: restoration.richardson_lucy(x, kernel, count, clip=False))

    def wiener(balance: float) -> Array:
        return mirrored(case, lambda x: restoration.wiener(x, kernel, balance, clip=False))

    def total_variation(sharpness: float) -> Array:
        lead = (None,) * (3 - kernel.ndim)
        steps = baselines.total_variation(case.image[lead], kernel[lead], sharpness)
        return finish(steps).reshape(case.image.shape)

    kernel = case.kernel.astype("f4")
    return [
        best(case.image.astype(float)),
        best(*map(lucy, (2, 3, 5, 8, 12, 20, 30, 50, 80, 130, 200, 320))),
        best(*map(wiener, np.geomspace(1e-5, 100, 29))),
        best(*map(total_variation, range(-4, 7))),
        best(deblur(case.image, kernel, method="projection").restored),
        best(deblur(case.image, kernel).restored),
    ]


def rows() -> Iterator[list[str]]:
    results = []
    for case in cases():
        values = scores(case)
        results.append([*values, values[-1] - max(values[1:4])])
        yield [case.name, *(f"{value:.2f}" for value in values), f"{results[-1][-1]:+.2f}"]
    *means, lead = np.mean(results, axis=0)
    yield ["Mean", *(f"{value:.2f}" for value in means), f"{lead:+.2f}"]


if __name__ == "__main__":
    methods = ["Richardson-Lucy", "Wiener", "TV", "Projection", "Adaptive"]
    table(["Image", "Input", *methods, "Lead over the best rival"], rows())
