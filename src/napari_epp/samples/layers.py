"""The samples as napari's layers, each with the PSF to start from."""

from typing import Any, TypeAlias

import numpy as np
from scipy import signal

from napari_epp.analysis import with_shot_noise
from napari_epp.common import METADATA_KEY, Array
from napari_epp.methods import Grid, margin
from napari_epp.psf import Gaussian, Microscope, PsfModel, Target
from napari_epp.samples.scenes import CELL_SPACING, cell_scenes, flowing, phantom

LayerData: TypeAlias = tuple[Array, dict[str, Any], str]
CAMERA_OFFSET = 100

DYES = ("magenta", 600.0, 300), ("green", 520.0, 600)  # with the emission, and the most photons
LIVE_SPACING, LIVE_READ_NOISE = (0.065, 0.065), 1.5
LIVE_PHOTONS = 40  # in the brightest filaments


def tissue() -> list[LayerData]:
    """A real brightfield image of stained colon glands."""
    from skimage import data

    return [_layer(data.immunohistochemistry(), "tissue", "YXS", Gaussian((0.7,)), rgb=True)]


def cell() -> list[LayerData]:
    """A real quantitative phase image of a cell."""
    from skimage import data

    return [_layer(data.cell(), "cell", "YX", Gaussian((1.6,)), (0.107, 0.107))]


def filaments() -> list[LayerData]:
    """A simulated widefield image, and the scene that it shows."""
    optics = Microscope(na=1.2, immersion=1.333, emission=(520.0,))
    return _imaged(phantom((384, 384)), "filaments", optics, (0.05, 0.05))


def filament_stack() -> list[LayerData]:
    """A simulated confocal stack, and the scene that it shows."""
    optics = Microscope("confocal", na=1.4, immersion=1.515, emission=(520.0,), excitation=(488.0,))
    return _imaged(phantom((24, 128, 128)), "filament stack", optics, (0.12, 0.04, 0.04))


def widefield_stack() -> list[LayerData]:
    """A simulated widefield stack of a cell in two colours, full of haze."""
    layers = []
    for (name, scene), (colour, emission, photons) in zip(cell_scenes().items(), DYES, strict=True):
        optics = Microscope(na=1.3, immersion=1.515, emission=(emission,))
        pixels, _ = _photographed(scene, optics, CELL_SPACING, photons)
        look: dict[str, Any] = {"colormap": colour, "blending": "additive"}
        look["contrast_limits"] = CAMERA_OFFSET, CAMERA_OFFSET + photons
        layers.append(_layer(pixels, f"cell {name}", "ZYX", optics, CELL_SPACING, **look))
    return layers


def live_cell() -> list[LayerData]:
    """The film, and the scene that it shows. The cell creeps and bleaches, and one vesicle runs."""
    optics = Microscope(na=1.4, immersion=1.515, emission=(520.0,))
    scene = flowing(phantom((160, 160), seed=4), 20, speed=0.6)
    scene *= LIVE_PHOTONS / np.percentile(scene, 99.5)
    times, y, x = np.ogrid[tuple(map(slice, scene.shape))]
    scene += 5 * LIVE_PHOTONS * np.exp(-((y - 30 - 4 * times) ** 2 + (x - 20 - 6 * times) ** 2) / 2)
    scene *= 0.99**times
    kernel = optics.build(Target(2, LIVE_SPACING)).array
    margins = [(0, 0), *((n // 2, n // 2) for n in kernel.shape)]
    light = signal.fftconvolve(np.pad(scene, margins, "symmetric"), kernel[None], "valid")
    rng = np.random.default_rng(0)
    counts = rng.poisson(light.clip(0)) + rng.normal(CAMERA_OFFSET, LIVE_READ_NOISE, light.shape)
    truth, film = (scene + CAMERA_OFFSET).astype(np.float32), np.rint(counts).astype(np.uint16)
    look = {"scale": (1, *LIVE_SPACING), "units": ("s", "µm", "µm"), "colormap": "magma"}

    def layer(pixels: Array, name: str, visible: bool) -> LayerData:
        metadata = {METADATA_KEY: {"axes": "TYX", "psf": optics}}
        return pixels, {"name": name, "visible": visible, "metadata": metadata, **look}, "image"

    return [layer(truth, "live cell truth", False), layer(film, "live cell", True)]


def _imaged(
    scene: Array, name: str, optics: Microscope, spacing: tuple[float, ...]
) -> list[LayerData]:
    (pixels, truth), axes = _photographed(scene, optics, spacing, 1000), "ZYX"[-scene.ndim :]
    return [
        _layer(truth, f"{name} truth", axes, optics, spacing, colormap="magma", visible=False),
        _layer(pixels, name, axes, optics, spacing, colormap="magma"),
    ]


def _photographed(
    scene: Array, optics: Microscope, spacing: tuple[float, ...], photons: int
) -> tuple[Array, Array]:
    """The image, with `photons` in its brightest pixel, and the scene in its grey levels."""
    light = _through(scene, optics.build(Target(scene.ndim, spacing)).array)
    scale, rng = photons / light.max(), np.random.default_rng(0)
    counts = with_shot_noise(light * scale, photons, rng) + rng.normal(
        CAMERA_OFFSET, 2, scene.shape
    )
    return np.rint(counts).astype(np.uint16), (scene * scale + CAMERA_OFFSET).astype(np.float32)


def _through(scene: Array, kernel: Array) -> Array:
    """The far haze may wrap around, which is ten times as quick as mirroring all of it."""
    lead = (None,) * (3 - scene.ndim)
    grid = Grid(scene[lead].shape, margin(kernel[lead]))
    light = grid.filtered(grid.extend(scene[lead]), grid.transfer(kernel[lead]))
    return light[grid.seen].reshape(scene.shape).astype(float)


def _layer(
    pixels: Array,
    name: str,
    axes: str,
    psf: PsfModel,
    spacing: tuple[float, ...] | None = None,
    **options: Any,
) -> LayerData:
    if spacing is not None:
        options |= {"scale": spacing, "units": "µm"}
    return (
        pixels,
        {"name": name, "metadata": {METADATA_KEY: {"axes": axes, "psf": psf}}, **options},
        "image",
    )
