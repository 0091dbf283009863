"""Orthonormal bases W, ranked by their gain through the blur, and the choice of k by GCV."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import fft, linalg
from scipy.sparse.linalg import LinearOperator, lsqr

from napari_epp.common import Array, Shape
from napari_epp.errors import InputError
from napari_epp.methods.settings import BasisName
from napari_epp.notices import Kind, Notice
from napari_epp.numerics import (
    ReflexiveBlur,
    autocorrelation,
    cosine_response,
    is_symmetric,
    per_axis,
    workers,
)

NULL_GAIN = 1e-7  # what passes more weakly than this is lost in single precision
LARGEST_KEPT = 2**22  # pixels; a larger basis would hold on to too much memory after its run

_recent: dict[object, "Basis"] = {}
SEARCHED_SHARE = 0.8  # nearer to n, G(k) rests on too few coefficients and turns noisy
WEAKEST_GAIN = 1e-3  # a noise-free image would otherwise take k down to rounding errors
TIE = 1e-6


class Basis(ABC):
    """A basis. `gains` holds the blur's gain for each vector, laid out like the coefficients."""

    gains: Array
    notices: tuple[Notice, ...] = ()

    @abstractmethod
    def analyse(self, x: Array) -> Array:
        """Return Wᵀ x."""

    @abstractmethod
    def synthesise(self, y: Array) -> Array:
        """Return W y."""

    def blurred(self, x: Array) -> Array:
        """Return A x."""
        return self.synthesise(self.gains * self.analyse(x))

    def data_coefficients(self, b: Array) -> Array:
        """Return the data's coefficients β."""
        return self.analyse(b)

    def fit(self, b: Array, signal: Array) -> Array:
        """Return the y, zero outside the mask `signal`, that minimises ‖A W y − b‖₂."""
        y = np.zeros(b.shape)
        y[signal] = self.data_coefficients(b)[signal] / self.gains[signal]
        return y

    @cached_property
    def order(self) -> Array:
        # Rounding leaves exact ties to the stable sort, not to the last bit.
        return np.argsort(-np.abs(self.gains).astype(np.float32), axis=None, kind="stable")

    @cached_property
    def _constant(self) -> Array:
        """The coefficients of a flat image of norm 1."""
        return self.analyse(np.full(self.gains.shape, self.gains.size**-0.5))

    def count_above(self, gain: float) -> int:
        return int(np.count_nonzero(np.abs(self.gains) > gain))

    def signal_mask(self, k: int) -> Array:
        """Mark the coefficients of W_k, or raise if the solution would not be unique."""
        if k > (rank := self.count_above(NULL_GAIN)):
            raise InputError(
                f"k = {k} reaches the null space of the blur: only {rank} of this image's "
                f"{self.gains.size} basis vectors survive it. Lower k, or leave it automatic."
            )
        signal = np.zeros(self.gains.shape, bool)
        signal.flat[self.order[:k]] = True
        if np.linalg.norm(self._constant[signal]) < 1e-6:
            raise InputError(
                f"The first k = {k} basis vectors say nothing about the mean brightness, so the "
                "solution is not unique. Raise k, or use a PSF without negative values."
            )
        return signal

    def complement(self, x: Array, signal: Array) -> Array:
        """Project x onto the complement of W_k."""
        return self.synthesise(np.where(signal, 0, self.analyse(x)))


class CosineBasis(Basis):
    """The DCT, which diagonalises reflexive blur by a symmetric kernel."""

    def __init__(self, kernel: Array, shape: Shape) -> None:
        self.gains = cosine_response(kernel, shape)

    def analyse(self, x: Array) -> Array:
        return np.asarray(fft.dctn(x, norm="ortho", workers=workers(x.size)))

    def synthesise(self, y: Array) -> Array:
        return np.asarray(fft.idctn(y, norm="ortho", workers=workers(y.size)))


class AsymmetricCosineBasis(CosineBasis):
    """The DCT for an asymmetric kernel: ranked by RMS gain, and fitted with the true blur."""

    def __init__(self, kernel: Array, shape: Shape) -> None:
        power = cosine_response(autocorrelation(kernel), shape)
        self.gains = np.sqrt(np.where(power > 1e-13, power, 0))
        self._blur = ReflexiveBlur(kernel, shape)

    def blurred(self, x: Array) -> Array:
        return self._blur.forward(x)

    def fit(self, b: Array, signal: Array) -> Array:
        gains = self.gains[signal]  # scaling the columns by them preconditions LSQR

        def coefficients(scaled: Array) -> Array:
            y = np.zeros(b.shape)
            y[signal] = scaled / gains
            return y

        blurred_basis = LinearOperator(
            (b.size, gains.size),
            matvec=lambda y: self._blur.forward(self.synthesise(coefficients(y))).ravel(),
            rmatvec=lambda r: self.analyse(self._blur.adjoint(r.reshape(b.shape)))[signal] / gains,
            dtype=np.float64,
        )
        return coefficients(lsqr(blurred_basis, b.ravel(), atol=1e-8, btol=1e-8, iter_lim=300)[0])


class SingularBasis(Basis):
    """The right singular vectors of a Kronecker product of one-dimensional blurs."""

    def __init__(self, factors: list[Array], shape: Shape) -> None:
        decompositions = [
            linalg.svd(ReflexiveBlur(factor[:, None], (n, n)).forward(np.eye(n)))
            for factor, n in zip(factors, shape, strict=True)
        ]
        self._left, values, self._right = zip(*decompositions, strict=True)
        self.gains = _outer(list(values))

    def analyse(self, x: Array) -> Array:
        return per_axis(self._right, x)

    def synthesise(self, y: Array) -> Array:
        return per_axis([vt.T for vt in self._right], y)

    def blurred(self, x: Array) -> Array:
        return per_axis(self._left, self.gains * self.analyse(x))

    def data_coefficients(self, b: Array) -> Array:
        return per_axis([u.T for u in self._left], b)


def make_basis(name: BasisName, kernel: Array, shape: Shape) -> Basis:
    """Return the basis, keeping the last one, as choosing k and solving each frame share it."""
    key = name, kernel.shape, kernel.tobytes(), shape
    if (basis := _recent.get(key)) is None:
        basis = _new_basis(name, kernel, shape)
        _recent.clear()
        if math.prod(shape) <= LARGEST_KEPT:
            _recent[key] = basis
    return basis


def _new_basis(name: BasisName, kernel: Array, shape: Shape) -> Basis:
    if name == "dct":
        return (CosineBasis if is_symmetric(kernel) else AsymmetricCosineBasis)(kernel, shape)
    factors = _separable_factors(kernel)
    separable = _outer(factors)
    # The singular vectors of a symmetric factor are the cosines, which have a fast transform.
    symmetric = is_symmetric(separable)
    basis = CosineBasis(separable, shape) if symmetric else SingularBasis(factors, shape)
    if (error := np.linalg.norm(separable - kernel) / np.linalg.norm(kernel)) > 1e-4:
        finding = (
            f"The PSF is not separable, so the SVD basis used the nearest one that is ({error:.0%} "
            "away)."
        )
        basis.notices = (Notice(finding, Kind.PSF, remedy="The DCT basis uses the PSF as it is."),)
    return basis


def _separable_factors(kernel: Array) -> list[Array]:
    """Return the best rank-one factors, by alternating least squares, each with sum 1."""
    factors = [np.ones(size) for size in kernel.shape]
    for _ in range(50):
        for axis, size in enumerate(kernel.shape):
            others = [np.eye(size) if a == axis else f[None] for a, f in enumerate(factors)]
            factor = per_axis(others, kernel).ravel()
            factors[axis] = factor / np.linalg.norm(factor)
    if min(abs(factor.sum()) for factor in factors) < 1e-6:
        raise InputError("The separable part of this PSF passes no light; use basis='dct'.")
    return [factor / factor.sum() for factor in factors]


def _outer(factors: list[Array]) -> Array:
    return reduce(np.multiply.outer, factors)


@dataclass(frozen=True)
class Gcv:
    """`coefficients[i]` is |β| of vector i + 1, and `curve[i]` is G(i + 1)."""

    coefficients: Array
    gains: Array
    curve: Array

    @property
    def k(self) -> int:
        """It never parts vectors of equal gain, whose order is arbitrary."""
        ends = np.flatnonzero(np.diff(self.gains, append=-1) < -TIE * self.gains) + 1
        candidates = ends[ends <= len(self.curve)]
        best = candidates[np.argmin(self.curve[candidates - 1])] if len(candidates) else 1
        return int(ends[np.searchsorted(ends, round(2 / 3 * best))])


def gcv(b: Array, basis: Basis) -> Gcv:
    """Return G(k) = Σ_{i>k} β_i² / (n − k)² over the range that is searched."""
    beta = np.abs(basis.data_coefficients(b).ravel()[basis.order])
    tails = np.append(np.cumsum(beta[::-1] ** 2)[::-1], 0)
    last = max(1, min(int(SEARCHED_SHARE * b.size), basis.count_above(WEAKEST_GAIN)))
    k = np.arange(1, last + 1)
    curve = tails[k] / np.maximum(b.size - k, 1.0) ** 2
    return Gcv(beta, np.abs(basis.gains.ravel()[basis.order]), curve)
