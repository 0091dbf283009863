"""Arithmetic that knows nothing of microscopes: threads, compiled loops and convolution."""

from napari_epp.numerics.compiled_fft import aligned, fast_shape, is_first_run
from napari_epp.numerics.compiling import compiled, each, f32, inlined, rehearsal, summed, u64
from napari_epp.numerics.convolution import Fourier, Response, Spectrum
from napari_epp.numerics.mending import filled, high_pass, remove_hot, standardised
from napari_epp.numerics.operators import (
    ReflexiveBlur,
    autocorrelation,
    cosine_frequencies,
    cosine_response,
    difference_power,
    gradient_matrix,
    is_symmetric,
    per_axis,
    transfer_function,
)
from napari_epp.numerics.periodic import extended
from napari_epp.numerics.periodogram import NOISE_FLOOR, Bins, binned_spectra, taper
from napari_epp.numerics.resampling import Lattice, moved
from napari_epp.numerics.rows import clamped, local_mean, rough_exp2, rough_log2, smooth_row
from napari_epp.numerics.shear import lean
from napari_epp.numerics.threads import (
    allowed_threads,
    on_threads,
    over_pixels,
    over_rows,
    single_threaded_blas,
    thread_limit,
    workers,
)

__all__ = [
    "NOISE_FLOOR",
    "Bins",
    "Fourier",
    "Lattice",
    "ReflexiveBlur",
    "Response",
    "Spectrum",
    "aligned",
    "allowed_threads",
    "autocorrelation",
    "binned_spectra",
    "clamped",
    "compiled",
    "cosine_frequencies",
    "cosine_response",
    "difference_power",
    "each",
    "extended",
    "f32",
    "fast_shape",
    "filled",
    "gradient_matrix",
    "high_pass",
    "inlined",
    "is_first_run",
    "is_symmetric",
    "lean",
    "local_mean",
    "moved",
    "on_threads",
    "over_pixels",
    "over_rows",
    "per_axis",
    "rehearsal",
    "remove_hot",
    "rough_exp2",
    "rough_log2",
    "single_threaded_blas",
    "smooth_row",
    "standardised",
    "summed",
    "taper",
    "thread_limit",
    "transfer_function",
    "u64",
    "workers",
]
