"""Follow a specimen from one frame to those before and after it."""

from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np

from napari_epp.camera import Camera
from napari_epp.common import Array, Progress, Steps
from napari_epp.numerics import Lattice, f32, moved

# Lengths are in units of the PSF's σ.
STEP = 1.7  # between samples of an image that has been smoothed by the PSF
PATCH = 6.0  # σ of the neighbourhood that moves as one
LEVELS = {3: 2, 1: 3}  # how much coarser each is in y and x, and its iterations
CHANCE = 2.5  # times what noise gives on average, the least motion that is believed


class Motion:
    """A flow d says that what the frame shows at x lies at x + d(x) in another.

    It is given on `nodes`, for each of the `axes`. Lucas and Kanade's steps find it, from coarse
    to fine, on images whose noise is the same at every brightness.

    References
    ----------
    B. D. Lucas and T. Kanade, Proc. IJCAI, 674 (1981).
    """

    def __init__(self, light: Array, camera: Camera, widths: Array) -> None:
        self._camera, self.widths = camera, widths
        self.axes = [axis for axis, length in enumerate(light.shape) if length > 1]
        steps = np.maximum(STEP * widths, 1).astype(int)
        self.pixels, self.samples = Lattice(light.shape), Lattice(light.shape, tuple(steps))
        self.nodes = Lattice(light.shape, tuple((PATCH * widths).astype(int)))
        seen = self.seen(light)
        self._levels = [_Level(self, seen, scale) for scale in LEVELS]

    def seen(self, light: Array, scale: int = 1) -> Array:
        """Its mean over `scale` times the PSF's width, in units of one pixel's noise."""
        return self._camera.stabilised(self.samples.mean(light, self.pixels, scale * self.widths))

    def flows(self, light_at: Callable[[int], Array], own: int, count: int) -> Steps[Array]:
        """To each of `count` frames, of which this one is number `own`."""
        flows = np.zeros((count, len(self.axes), *self.nodes.counts), f32)
        for done, time in enumerate(sorted(range(count), key=lambda t: abs(t - own))[1:]):
            yield Progress(done / count, "Following the motion")
            distance, seen = abs(time - own), self.seen(light_at(time))
            flows[time] = flows[time + np.sign(own - time)] * distance / max(distance - 1, 1)
            for level in self._levels:
                level.refine(flows[time], seen)
        flows = self._steadied(flows)
        return flows - flows[own]

    def back(self, values: Array, flow: Array, lattice: Lattice) -> Array:
        """Another frame's `values` on that lattice, moved to where this frame shows them."""
        pairs = zip(self.axes, flow, strict=True)
        return moved(
            values, {a: lattice.mean(d / int(lattice.steps[a]), self.nodes) for a, d in pairs}
        )

    def _steadied(self, flows: Array) -> Array:
        """Without the motion that noise would explain.

        Such flows fit the neighbours to this frame's noise, which then survives the mean. So each
        path is split into speed, acceleration and so on, and each of these is shrunk by the share
        of its χ² that is chance.
        """
        finest, patch = self._levels[-1], PATCH * self.widths
        chance = CHANCE * len(self.axes) * self.nodes.noise(patch) ** 2
        powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(flows)), len(flows) - 1)
        basis = np.linalg.qr(powers)[0][:, 1:].astype(f32)
        terms = np.einsum("tk,t...->k...", basis, flows)
        for term in terms:
            chi2 = np.einsum("i...,ij...,j...->...", term, finest.tensor, term) / chance
            term *= 1 - 1 / np.maximum(self.nodes.mean(chi2, self.nodes, 2 * patch), 1)
        return np.einsum("tk,k...->t...", basis, terms)


class _Level:
    """The frame at one scale: its slopes g, and the mean of g gᵀ around each node."""

    def __init__(self, motion: Motion, seen: Array, scale: int) -> None:
        self._motion, self._count, scales = motion, LEVELS[scale], np.array([1, scale, scale])
        self._lattice = lattice = Lattice(motion.pixels.shape, tuple(scales * motion.samples.steps))
        self._blur = motion.widths * np.sqrt(scales**2 - 1)
        self._patch = PATCH * motion.widths * scales
        self._own = lattice.mean(seen, motion.samples, self._blur)
        steps = [int(lattice.steps[axis]) for axis in motion.axes]
        self._slopes = [
            np.gradient(self._own, n, axis=a) for a, n in zip(motion.axes, steps, strict=True)
        ]
        noise = lattice.noise(scales * motion.widths).min()
        self.tensor = np.empty((len(steps), len(steps), *motion.nodes.counts), f32)
        for i, j in combinations_with_replacement(range(len(steps)), 2):
            self.tensor[i, j] = self.tensor[j, i] = self._around(self._slopes[i] * self._slopes[j])
        # Steps are damped where there is nothing to follow, and along a noiseless straight edge.
        least = 1e-4 * np.trace(self.tensor)
        for i, step in enumerate(steps):
            self.tensor[i, i] += (noise / step) ** 2 + least
        self.inverse = np.linalg.inv(self.tensor.T).T

    def refine(self, flow: Array, seen: Array) -> None:
        other = self._lattice.mean(seen, self._motion.samples, self._blur)
        for _ in range(self._count):
            error = self._own - self._motion.back(other, flow, self._lattice)
            error[np.isnan(error)] = 0
            flow += (self.inverse * [self._around(error * g) for g in self._slopes]).sum(axis=1)

    def _around(self, values: Array) -> Array:
        return self._motion.nodes.mean(values, self._lattice, self._patch)
