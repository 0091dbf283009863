"""What PSNR hides: whether faint spots can be found, and whether bright ones keep their light."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import specimens
from measuring import camera, observed
from problems import SEEDS, core
from scipy import ndimage, spatial

from napari_epp import psf
from napari_epp.common import Array, Shape

GLOW = 20  # photons
COUNT = 100
APERTURE = 6  # pixels each way


class Spots(NamedTuple):
    name: str
    image: Array
    kernel: Array
    places: Array

    def f1(self, x: Array) -> float:
        """Of a blob detector at its best scale and threshold. A hit is within two pixels."""
        scores = []
        for sigma in (0.7, 1.1, 1.7):
            blobs = -ndimage.gaussian_laplace(x.astype(float) - x.mean(), sigma)
            peaks = np.argwhere(blobs == ndimage.maximum_filter(blobs, 3))
            peaks = peaks[np.argsort(-blobs[tuple(peaks.T)])][: 4 * COUNT]
            distances, nearest = spatial.KDTree(self.places).query(peaks)
            hits = np.zeros(len(peaks))
            near = np.flatnonzero(distances <= 2)
            hits[near[np.unique(nearest[near], return_index=True)[1]]] = 1
            scores.append(np.max(2 * hits.cumsum() / (np.arange(1, len(peaks) + 1) + COUNT)))
        return float(max(scores))

    def flux_error(self, x: Array) -> float:
        """The RMS change of the light in each spot's aperture, as a share of the image's."""
        centres = tuple(np.rint(self.places).astype(int).T)
        before, after = (
            ndimage.uniform_filter(one - np.median(self.image), 2 * APERTURE + 1)[centres]
            for one in (self.image.astype(float), x)
        )
        return float(np.sqrt(np.mean((after / before - 1) ** 2)))


def faint_spots(split: str) -> Iterator[Spots]:
    """They peak 5 to 20 photons above the glow."""
    volume = core(psf.widefield(spacing=(0.25, 0.1, 0.1), **_OPTICS), 9, 18, 18)
    for name, shape, kernel in (("Plane", (256, 256), _plane()), ("Volume", (28, 96, 96), volume)):
        yield _spots(name, shape, kernel, (5, 20), 0, split)
        yield _spots(f"{name}, among nuclei", shape, kernel, (5, 20), 20, split)


def bright_spots(split: str) -> Spots:
    return _spots("Plane", (400, 400), _plane(), (100, 5000), 20, split)


_OPTICS = {"na": 1.3, "emission": 580, "immersion": 1.515}


def _plane() -> Array:
    return core(psf.widefield(spacing=(0.08, 0.08), **_OPTICS), 12, 12)


def _spots(
    name: str, shape: Shape, kernel: Array, peaks: tuple[int, int], body: float, split: str
) -> Spots:
    """Among nuclei of the brightness `body`."""
    rng, halves = np.random.default_rng(SEEDS[split] + 1), np.array(kernel.shape) // 2
    whole = tuple(np.add(shape, 2 * halves))
    places = 3 + rng.random((COUNT, len(shape))) * np.subtract(shape, 6)
    heights = np.geomspace(*peaks, COUNT)
    scene = specimens.painted(whole, places + halves, heights, 0.5)
    scene *= heights.sum() / kernel.max() / scene.sum()
    scene += body * specimens.nuclei(whole, rng, 2) + GLOW
    return Spots(name, camera(observed(scene, kernel)[0]), kernel, places)
