"""Generated specimens of any shape. `width` is the σ, in pixels, of their thinnest parts."""

import numpy as np
from scipy import interpolate, ndimage, spatial

from napari_epp.common import Array, Shape

Random = np.random.Generator


def painted(shape: Shape, places: Array, light: Array, width: float) -> Array:
    """Gaussian dots at `places` (one a row), which need not be on pixels or within the shape."""
    scene, reach = np.zeros(shape), int(3 * width + 1)
    for offset in np.ndindex(*[2 * reach + 1] * len(shape)):
        pixels = np.rint(places).astype(int) + offset - reach
        inside = ((pixels >= 0) & (pixels < shape)).all(axis=1)
        weights = light * np.exp(-np.sum((pixels - places) ** 2, axis=1) / (2 * width**2))
        np.add.at(scene, tuple(pixels[inside].T), weights[inside])
    return scene


def mottle(shape: Shape, size: float, rng: Random) -> Array:
    """A smooth random field with a mean of 0 and a variance of 1."""
    spectrum = ndimage.fourier_gaussian(np.fft.fftn(rng.normal(size=shape)), size)
    field = np.fft.ifftn(spectrum).real
    return (field - field.mean()) / field.std()


def puncta(shape: Shape, rng: Random, width: float, crowding: float = 1) -> Array:
    count = int(crowding * np.prod(shape) / (450 if len(shape) == 2 else 2500))
    return painted(shape, rng.random((count, len(shape))) * shape, rng.gamma(2.5, 1, count), width)


def fibres(shape: Shape, rng: Random, width: float, crowding: float = 1) -> Array:
    """Splines that wander across the field, mostly in its plane."""
    side, places, light = max(shape), [], []
    squash = np.divide(shape, side) ** 1.5
    for _ in range(int(crowding * 22)):
        heading = rng.normal(size=len(shape)) * squash
        course = np.outer(np.linspace(-0.6, 0.6, 6), heading / np.linalg.norm(heading))
        knots = rng.random(len(shape)) * shape + side * (
            course + 0.04 * squash * rng.normal(size=course.shape)
        )
        path = interpolate.CubicSpline(range(6), knots)(np.linspace(0, 5, 4 * side))
        places.append(path[1:])
        light.append(rng.uniform(0.25, 1) * np.linalg.norm(np.diff(path, axis=0), axis=1))
    return painted(shape, np.concatenate(places), np.concatenate(light), width)


def junctions(shape: Shape, rng: Random, width: float, crowding: float = 1) -> Array:
    """The walls between packed cells, around a faint cytoplasm."""
    count = int(crowding * np.prod(shape) / 34 ** len(shape)) + 4
    pixels = np.stack([i + 2 * mottle(shape, 9, rng) for i in np.indices(shape)], axis=-1)
    distances, cells = spatial.KDTree(rng.random((count, len(shape))) * shape).query(pixels, 2)
    wall = np.exp(-(np.diff(distances)[..., 0] ** 2) / (8 * (width + 0.2) ** 2))
    return wall * np.exp(0.25 * mottle(shape, 7, rng)) + rng.uniform(0, 0.12, count)[cells[..., 0]]


def vesicles(shape: Shape, rng: Random, width: float, crowding: float = 1) -> Array:
    """Hollow spheres of a few pixels."""
    scene = np.zeros(shape)
    for _ in range(int(crowding * 30)):
        offsets = np.ix_(*(np.arange(n) - rng.uniform(0, n) for n in shape))
        outwards = np.sqrt(sum(offset**2 for offset in offsets)) - rng.uniform(2.5, 8)
        scene += rng.uniform(0.3, 1) * np.exp(-(outwards**2) / (2 * (width + 0.1) ** 2))
    return scene


def nuclei(shape: Shape, rng: Random, width: float, crowding: float = 1) -> Array:
    """Solid bodies with a grainy inside."""
    bodies = ndimage.gaussian_filter(1.0 * (mottle(shape, 11, rng) > 0.6 / crowding), width + 0.5)
    return bodies * np.exp(0.2 * mottle(shape, 1.5, rng) + 0.2 * mottle(shape, 6, rng))


def foci(shape: Shape, rng: Random, width: float, crowding: float = 1) -> Array:
    """Bright spots within and between dim nuclei."""
    spots = puncta(shape, rng, width, crowding)
    return 0.25 * nuclei(shape, rng, width) + spots / np.quantile(spots, 0.9995)
