"""Follow a specimen from one frame to those before and after it."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from napari_epp.camera import Camera
from napari_epp.common import Array, Progress, Steps
from napari_epp.numerics import Lattice, f32, moved

# Lengths are in units of the PSF's σ.
STEP = 2.0  # between samples of an image that has been smoothed by the PSF once more
PATCH = 6.0  # σ of the neighbourhood that moves as one
LEVELS = {3: 2, 1: 2}  # how much coarser each is in y and x, and its iterations
CHANCE = 2.5  # times what noise gives on average, the least motion that is believed


class Motion:
    """A flow d says that what the frame shows at x lies at x + d(x) in another.

    It is given on `nodes`, for each of the `axes`. Lucas and Kanade's steps find it, from coarse
    to fine, on images whose noise is the same at every brightness. `widths` are the PSF's σ.

    References
    ----------
    B. D. Lucas and T. Kanade, Proc. IJCAI, 674 (1981).
    """

    def __init__(self, pixels: Lattice, camera: Camera, widths: Array) -> None:
        self.pixels, self._camera, self.widths = pixels, camera, widths
        self.samples, self.nodes = pixels.spaced(STEP * widths), pixels.spaced(PATCH * widths)
        self.axes = [axis for axis, length in enumerate(pixels.shape) if length > 1]

    def seen(self, light: Array, scale: int = 1) -> Array:
        """On `samples`, its mean over `scale` PSF widths, in units of one pixel's noise."""
        return self._camera.stabilised(self.samples.mean(light, self.pixels, scale * self.widths))

    def flows(self, frames: Sequence[Array], own: int) -> Steps[Array]:
        """From frame number `own` to each of them. They are as `seen` gives them."""
        levels = [_Level(self, frames[own], scale) for scale in LEVELS]
        flows = np.zeros((len(frames), len(self.axes), *self.nodes.counts), f32)
        for done, time in enumerate(sorted(range(len(frames)), key=lambda t: abs(t - own))[1:]):
            yield Progress(done / len(frames), "Following the motion")
            distance, nearer = abs(time - own), time + np.sign(own - time)
            flows[time] = flows[nearer] * distance / max(distance - 1, 1)
            for level in levels:
                level.refine(flows[time], frames[time])
        flows = self._steadied(flows, levels[-1].tensor)
        return flows - flows[own]

    def back(self, values: Array, flow: Array, lattice: Lattice) -> Array:
        """Another frame's `values` on that lattice, moved to where this frame shows them."""
        for axis, shift in zip(self.axes, flow, strict=True):
            values = moved(values, lattice.mean(shift / lattice.steps[axis], self.nodes), axis)
        return values

    def _steadied(self, flows: Array, tensor: Array) -> Array:
        """Without the motion that noise would explain.

        Such flows fit the neighbours to this frame's noise, which then survives the mean. So each
        path is split into speed, acceleration and so on, and each of these is shrunk by the share
        of its χ² that is chance.
        """
        patch, count = PATCH * self.widths, len(flows)
        chance = CHANCE * len(self.axes) * self.nodes.noise(patch) ** 2
        polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, count), count - 1)
        basis = np.linalg.qr(polynomials)[0][:, 1:].astype(f32)
        terms = np.einsum("tk,t...->k...", basis, flows)
        for term in terms:
            chi2 = np.einsum("i...,ij...,j...->...", term, tensor, term) / chance
            term *= 1 - 1 / np.maximum(self.nodes.mean(chi2, self.nodes, 2 * patch), 1)
        return np.einsum("tk,k...->t...", basis, terms)


class _Level:
    """The frame at one scale: its slopes g, and as `tensor` the mean of g gᵀ around each node."""

    def __init__(self, motion: Motion, seen: Array, scale: int) -> None:
        self._motion, self._count, scales = motion, LEVELS[scale], np.array([1, scale, scale])
        self._lattice = lattice = motion.pixels.spaced(scales * motion.samples.steps)
        self._blur = motion.widths * np.sqrt(scales**2 - 1)
        self._patch = PATCH * motion.widths * scales
        self._own = lattice.mean(seen, motion.samples, self._blur)
        self._slopes = [np.gradient(self._own, lattice.steps[a], axis=a) for a in motion.axes]
        count = len(motion.axes)
        self.tensor = np.empty((count, count, *motion.nodes.counts), f32)
        for i, j in combinations_with_replacement(range(count), 2):
            self.tensor[i, j] = self.tensor[j, i] = self._around(self._slopes[i] * self._slopes[j])
        # Steps are damped where there is nothing to follow, and along a noiseless straight edge.
        noise, least = lattice.noise(scales * motion.widths).min(), 1e-4 * np.trace(self.tensor)
        for i, axis in enumerate(motion.axes):
            self.tensor[i, i] += (noise / lattice.steps[axis]) ** 2 + least
        self._inverse = np.linalg.inv(self.tensor.T).T

    def refine(self, flow: Array, seen: Array) -> None:
        other = self._lattice.mean(seen, self._motion.samples, self._blur)
        for _ in range(self._count):
            error = self._own - self._motion.back(other, flow, self._lattice)
            error[np.isnan(error)] = 0
            flow += (self._inverse * [self._around(error * g) for g in self._slopes]).sum(axis=1)

    def _around(self, values: Array) -> Array:
        return self._motion.nodes.mean(values, self._lattice, self._patch)
