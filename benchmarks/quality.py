"""The untuned default beside rivals that are tuned against the truth, on held-out problems.

python benchmarks/quality.py
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import specimens
from measuring import camera, observed, table
from problems import core, problems
from rivals import accelerated_lucy, best_lucy, best_wiener
from scipy import ndimage, spatial

from napari_epp import deblur, psf
from napari_epp.common import Array, Shape

GLOW = 20  # photons
LUCY_ITERATIONS = 15  # where there is no truth to stop by


def psnr_rows() -> Iterator[list[str]]:
    leads = []
    for problem in problems("held out"):
        result = deblur(problem.image, problem.kernel)
        images = problem.image, best_lucy(problem)[0], best_wiener(problem), result.restored
        scores = [problem.psnr(x) for x in images]
        leads.append(scores[3] - max(scores[1:3]))
        figures = (f"{score:.1f}" for score in scores)
        yield [problem.name, *figures, f"{result.settings.sparsity:.1f}", f"{leads[-1]:+.2f}"]
    for name, summary in (("Median", np.median), ("Mean", np.mean), ("Worst", np.min)):
        yield [f"**{name}**", *[""] * 5, f"**{summary(leads):+.2f}**"]


def f1(image: Array, places: Array) -> float:
    """Of a blob detector at its best scale and threshold. A hit is within two pixels."""
    scores = []
    for sigma in (0.7, 1.1, 1.7):
        blobs = -ndimage.gaussian_laplace(image.astype(float) - image.mean(), sigma)
        peaks = np.argwhere(blobs == ndimage.maximum_filter(blobs, 3))
        peaks = peaks[np.argsort(-blobs[tuple(peaks.T)])][: 4 * len(places)]
        distances, nearest = spatial.KDTree(places).query(peaks)
        hits = np.zeros(len(peaks))
        near = np.flatnonzero(distances <= 2)
        hits[near[np.unique(nearest[near], return_index=True)[1]]] = 1
        scores.append(np.max(2 * hits.cumsum() / (np.arange(1, len(peaks) + 1) + len(places))))
    return float(max(scores))


def detection_row(name: str, shape: Shape, kernel: Array, body: float) -> list[str]:
    """100 spots that peak 5 to 20 photons above the glow, among nuclei of brightness `body`."""
    rng, halves = np.random.default_rng(3), np.array(kernel.shape) // 2
    whole = tuple(np.add(shape, 2 * halves))
    places = 3 + rng.random((100, len(shape))) * np.subtract(shape, 6)
    peaks = np.geomspace(5, 20, len(places))
    spots = specimens.painted(whole, places + halves, peaks, 0.5)
    spots *= peaks.sum() / kernel.max() / spots.sum()
    image = camera(observed(spots + body * specimens.nuclei(whole, rng, 2) + GLOW, kernel)[0])
    lucy = next(islice(accelerated_lucy(image, kernel, 100), LUCY_ITERATIONS - 1, None))
    return [name, *(f"{f1(x, places):.2f}" for x in (image, lucy, deblur(image, kernel).restored))]


def detection_rows() -> Iterator[list[str]]:
    optics = {"na": 1.3, "emission": 580, "immersion": 1.515}
    plane = core(psf.widefield(spacing=(0.08, 0.08), **optics), 12, 12)
    volume = core(psf.widefield(spacing=(0.25, 0.1, 0.1), **optics), 9, 18, 18)
    for name, shape, kernel in (("Plane", (256, 256), plane), ("Volume", (28, 96, 96), volume)):
        yield detection_row(name, shape, kernel, 0)
        yield detection_row(f"{name}, among nuclei", shape, kernel, 20)


if __name__ == "__main__":
    rivals = ["Input", "Richardson-Lucy", "Wiener"]
    table(["Problem", *rivals, "napari-epp", "Sparsity", "Lead"], psnr_rows())
    table(["Faint spots", *rivals[:2], "napari-epp"], detection_rows())
