"""The untuned default on real images, each against a better picture of the same field.

python benchmarks/pairs.py FOLDER

FOLDER has NAME.npz for each pair, with the arrays `image` and `reference` on one grid, and
optics.json, which gives for each NAME:

    pixel      the pixel size in µm
    optics     the fields of psf.Microscope, as the objective's label has them
    reference  "sted" (taken to resolve 80 nm), "sharper" (SIM or STORM), or "brighter"
"""

import argparse
import json
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
from measuring import table
from rivals import accelerated_lucy, wieners
from scipy import ndimage

from napari_epp import deblur, psf
from napari_epp.common import Array
from napari_epp.psf import FWHM_PER_SIGMA

STED_RESOLUTION = 0.08  # µm
STED_GRAIN = 0.03  # µm; smoothing both pictures by this σ keeps the STED's noise from deciding
BORDER = 8  # pixels that are not scored
LUCY_ITERATIONS = 40
UNTUNED_ITERATIONS = 8  # with momentum, about the usual 20 without


class Pair:
    def __init__(self, path: Path, pixel: float, optics: dict, reference: str) -> None:
        with np.load(path) as arrays:
            self.image, self.reference = arrays["image"], arrays["reference"].astype(float)
        self.kind, self.spacing, self.optics = reference, (pixel, pixel), psf.Microscope(**optics)
        self.kernel = self.optics.array(self.spacing)

    def psnr(self, x: Array, is_restored: bool = True) -> float:
        """Of x as the reference's microscope would show it, at the best gain and offset."""
        x, reference, pixel = np.asarray(x, float), self.reference, self.spacing[0]
        if self.kind == "brighter" and is_restored:
            x = ndimage.convolve(x, self.kernel)
        elif self.kind == "sted":
            grain = STED_GRAIN / pixel if pixel < STED_GRAIN else 0
            x = ndimage.gaussian_filter(
                x, np.hypot(STED_RESOLUTION / FWHM_PER_SIGMA / pixel, grain)
            )
            reference = ndimage.gaussian_filter(reference, grain)
        x, reference = (one[BORDER:-BORDER, BORDER:-BORDER].ravel() for one in (x, reference))
        error = reference - np.polyval(np.polyfit(x, reference, 1), x)
        return float(10 * np.log10(np.ptp(reference) ** 2 / np.mean(error**2)))

    def lucy(self) -> Array:
        """Its scores by iteration, without an offset and above the darkest level."""
        darkest = np.quantile(ndimage.gaussian_filter(self.image.astype(float), 3), 0.005)
        runs = (accelerated_lucy(self.image, self.kernel, offset) for offset in (0, darkest))
        return np.array([list(map(self.psnr, islice(run, LUCY_ITERATIONS))) for run in runs])


def rows(folder: Path) -> Iterator[list[str]]:
    leads = []
    for name, about in json.loads((folder / "optics.json").read_text()).items():
        pair = Pair(folder / f"{name}.npz", **about)
        result, lucy = deblur(pair.image, pair.optics, spacing=pair.spacing), pair.lucy()
        untuned, ours = lucy[1, UNTUNED_ITERATIONS - 1], pair.psnr(result.restored)
        tuned = max(lucy.max(), *map(pair.psnr, wieners(pair.image, pair.kernel)))
        leads.append((ours - untuned, ours - tuned))
        scores = (f"{score:.1f}" for score in (pair.psnr(pair.image, False), untuned, tuned, ours))
        yield [name, pair.kind, *scores, *(f"{lead:+.2f}" for lead in leads[-1]), result.verdict]
    for name, summary in (("Mean", np.mean), ("Worst", np.min)):
        yield [f"**{name}**", *[""] * 5, *(f"**{x:+.2f}**" for x in summary(leads, axis=0)), ""]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    scores = ["Input", "Untuned rival", "Tuned rival", "napari-epp"]
    leads = ["Lead, untuned", "Lead, tuned"]
    table(["Pair", "Reference", *scores, *leads, "Verdict"], rows(parser.parse_args().folder))
