"""The specimens that the simulated samples show."""

import numpy as np
from scipy import ndimage

from napari_epp.analysis import blurred
from napari_epp.common import Array, Shape
from napari_epp.psf import gaussian

CELL_SHAPE, CELL_SPACING = (14, 144, 192), (0.3, 0.11, 0.11)
# In µm.
COVERSLIP, NUCLEUS, NUCLEAR_RADIUS, CENTROSOME, STEP = 1.7, 9 + 8.3j, 2.9, 11.6 + 7.4j, 0.04
TURNING = 0.15  # radians a frame, by which one pattern of eddies gives way to another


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
