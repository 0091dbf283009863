"""Sample images that need no download, each with the PSF to start from."""

from typing import Any, TypeAlias

import numpy as np
from scipy import ndimage

from napari_epp.analysis import blurred, with_shot_noise
from napari_epp.common import METADATA_KEY, Array, Shape
from napari_epp.methods import Grid, margin
from napari_epp.psf import Gaussian, Microscope, PsfModel, Target, gaussian

LayerData: TypeAlias = tuple[Array, dict[str, Any], str]
CAMERA_OFFSET = 100

CELL_SHAPE, CELL_SPACING = (14, 144, 192), (0.3, 0.11, 0.11)
DYES = ("magenta", 600.0, 300), ("green", 520.0, 600)  # with the emission, and the most photons
# In µm.
COVERSLIP, NUCLEUS, NUCLEAR_RADIUS, CENTROSOME, STEP = 1.7, 9 + 8.3j, 2.9, 11.6 + 7.4j, 0.04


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


def cell_scenes() -> dict[str, Array]:
    """A cell that has spread on its coverslip. Places in its plane are x + iy, in µm."""
    rng = np.random.default_rng(5)

    def curve(start: complex, heading: float, length: float, bending: float) -> Array:
        bends = ndimage.gaussian_filter1d(rng.normal(0, bending, int(length / STEP)), 1 / STEP)
        return _in_cell(start + STEP * np.exp(1j * (heading + bends.cumsum())).cumsum(), rng)

    tubules, mitochondria = [], []
    for heading in np.linspace(0, 2 * np.pi, 56, endpoint=False):
        tubules.append(curve(CENTROSOME + 0.7 * complex(*rng.normal(size=2)), heading, 16, 0.06))
    for heading in np.linspace(0, 2 * np.pi, 44, endpoint=False):
        start = NUCLEUS + 1 + rng.uniform(1.5, 6) * np.exp(1j * heading)
        mitochondria.append(curve(start, heading + rng.normal(0, 0.8), rng.uniform(0.4, 3), 0.2))
    return {"mitochondria": _drawn(mitochondria, 0.11), "tubulin": _drawn(tubules, 0.05)}


def _in_cell(path: Array, rng: np.random.Generator) -> Array:
    """Points (z, y, x). The nucleus pushes the path aside, and the cell's four lobes end it."""
    path = NUCLEUS + (path - NUCLEUS) * np.hypot(1, NUCLEAR_RADIUS / np.abs(path - NUCLEUS))
    fine = np.r_[0, np.abs(np.diff(path)).cumsum()]
    path = np.interp(np.arange(0, fine[-1], STEP), fine, path)
    _, y, x = np.multiply(CELL_SHAPE, CELL_SPACING) / 2
    offset = (path.real / x - 1) + 1j * (path.imag / y - 1)
    angle = np.angle(offset)
    share = np.abs(offset) / (0.9 + 0.1 * np.cos(4 * angle + 2.8) + 0.04 * np.cos(3 * angle + 1))
    z = COVERSLIP + rng.uniform(0, 1.1) * (1 - share**2)
    return np.c_[z, path.imag, path.real][np.maximum.accumulate(share) < rng.uniform(0.88, 1)]


def _drawn(paths: list[Array], sigma: float) -> Array:
    """Each point is shared among the voxels around it, so that a line has no steps."""
    scene, points = np.zeros(CELL_SHAPE), np.concatenate(paths) / CELL_SPACING
    for corner in np.ndindex(2, 2, 2):
        voxels = points.astype(int) + corner
        np.add.at(scene, tuple(voxels.T), (1 - np.abs(points - voxels)).prod(axis=1))
    return ndimage.gaussian_filter(scene, np.divide(sigma, CELL_SPACING))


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
