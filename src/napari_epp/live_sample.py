"""A simulated live cell under very little light, which shows what a time window gains."""

import numpy as np
from scipy import ndimage, signal

from napari_epp.common import METADATA_KEY, Array
from napari_epp.psf import Microscope, Target
from napari_epp.samples import CAMERA_OFFSET, LayerData, phantom

SPACING = (0.065, 0.065)
PHOTONS = 40  # in the brightest filaments
READ_NOISE = 1.5
TURNING = 0.15  # radians a frame, by which one pattern of eddies gives way to another


def live_cell() -> list[LayerData]:
    """The film, and the scene that it shows. The cell creeps and bleaches, and one vesicle runs."""
    optics = Microscope(na=1.4, immersion=1.515, emission=(520.0,))
    scene = flowing(phantom((160, 160), seed=4), 20, speed=0.6)
    scene *= PHOTONS / np.percentile(scene, 99.5)
    times, y, x = np.ogrid[tuple(map(slice, scene.shape))]
    scene += 5 * PHOTONS * np.exp(-((y - 30 - 4 * times) ** 2 + (x - 20 - 6 * times) ** 2) / 2)
    scene *= 0.99**times
    kernel = optics.build(Target(2, SPACING)).array
    margins = [(0, 0), *((n // 2, n // 2) for n in kernel.shape)]
    light = signal.fftconvolve(np.pad(scene, margins, "symmetric"), kernel[None], "valid")
    rng = np.random.default_rng(0)
    counts = rng.poisson(light.clip(0)) + rng.normal(CAMERA_OFFSET, READ_NOISE, light.shape)
    truth, film = (scene + CAMERA_OFFSET).astype(np.float32), np.rint(counts).astype(np.uint16)
    look = {"scale": (1, *SPACING), "units": ("s", "µm", "µm"), "colormap": "magma"}

    def layer(pixels: Array, name: str, visible: bool) -> LayerData:
        metadata = {METADATA_KEY: {"axes": "TYX", "psf": optics}}
        return pixels, {"name": name, "visible": visible, "metadata": metadata, **look}, "image"

    return [layer(truth, "live cell truth", False), layer(film, "live cell", True)]


def flowing(scene: Array, frames: int, speed: float, seed: int = 0) -> Array:
    """A plane or volume in eddies that slowly turn, at an RMS `speed` in pixels a frame."""
    rng, plane = np.random.default_rng(seed), scene.shape[-2:]
    eddies = ndimage.gaussian_filter(rng.normal(size=(2, 2, *plane)), (0, 0, 24, 24), mode="wrap")
    eddies *= speed / np.sqrt(2 * np.mean(eddies**2, axis=(1, 2, 3), keepdims=True))
    film = []
    for turn in TURNING * (np.arange(frames) - frames // 2):
        shifts = (np.sin(turn) * eddies[0] + (1 - np.cos(turn)) * eddies[1]) / TURNING
        places = np.indices(scene.shape, float)
        places[-2] += shifts[0]
        places[-1] += shifts[1]
        film.append(ndimage.map_coordinates(scene, places, mode="reflect").clip(0))
    return np.array(film)
