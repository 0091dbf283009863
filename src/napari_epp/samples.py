"""Sample images that need no download, each with the PSF to start from."""

from typing import Any, TypeAlias

import numpy as np

from napari_epp.analysis import blurred, with_shot_noise
from napari_epp.common import METADATA_KEY, Array, Shape
from napari_epp.methods import Grid, margin
from napari_epp.psf import Gaussian, Microscope, PsfModel, Target, gaussian

LayerData: TypeAlias = tuple[Array, dict[str, Any], str]
CAMERA_OFFSET = 100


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
    """A simulated widefield stack, full of haze, and the scene that it shows."""
    optics = Microscope(na=1.3, immersion=1.515, emission=(520.0,))
    scene = np.pad(phantom((22, 160, 160), seed=3) - 0.01, [(5, 5), (0, 0), (0, 0)]) + 0.002
    return _imaged(scene, "simulated widefield", optics, (0.15, 0.08, 0.08))


def phantom(shape: Shape, seed: int = 0) -> Array:
    """Curved filaments, hollow vesicles and a few spots, with values from 0 to about 1."""
    rng, scene = np.random.default_rng(seed), np.zeros(shape)
    sizes, side = np.array(shape), shape[-1]
    for _ in range(side // 16):
        bends = rng.normal(0, 0.012, (4 * side, len(shape))).cumsum(axis=0)
        headings = (rng.normal(size=len(shape)) + bends) * sizes / side
        steps = 0.25 * headings / np.linalg.norm(headings, axis=1, keepdims=True)
        path = rng.uniform(0, sizes) + steps.cumsum(axis=0) - steps[: 2 * side].sum(axis=0)
        path = path[((path >= 0) & (path < sizes)).all(axis=1)].astype(int)
        np.add.at(scene, tuple(path.T), rng.uniform(0.1, 0.2))
    for _ in range(side // 12):
        offsets = np.ix_(*(np.arange(n) - rng.uniform(0, n) for n in shape))
        distance = np.sqrt(sum(offset**2 for offset in offsets)) - rng.uniform(3, 9)
        scene += rng.uniform(0.3, 0.6) * np.exp(-(distance**2))
    scene[tuple(rng.integers(sizes, size=(side // 8, len(shape))).T)] += 3
    return blurred(scene, gaussian([0.7] * len(shape))) + 0.01


def _imaged(
    scene: Array, name: str, optics: Microscope, spacing: tuple[float, ...]
) -> list[LayerData]:
    light = _through(scene, optics.build(Target(scene.ndim, spacing)).array)
    scale, rng = 1000 / light.max(), np.random.default_rng(0)
    counts = with_shot_noise(light * scale, 1000, rng) + rng.normal(CAMERA_OFFSET, 2, scene.shape)
    truth, axes = (scene * scale + CAMERA_OFFSET).astype(np.float32), "ZYX"[-scene.ndim :]
    return [
        _layer(truth, f"{name} truth", axes, optics, spacing, colormap="magma", visible=False),
        _layer(np.rint(counts).astype(np.uint16), name, axes, optics, spacing, colormap="magma"),
    ]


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
