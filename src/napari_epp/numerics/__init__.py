"""Arithmetic that knows nothing of microscopes: threads, compiled loops and transforms."""

from napari_epp.numerics.butterflies import Stages
from napari_epp.numerics.compiling import compiled, f32, inlined, u64
from napari_epp.numerics.fourier import (
    Z_WIDTH,
    Fourier,
    aligned,
    along_z,
    fast_shape,
    is_first_run,
    power_of,
    store_run,
)
from napari_epp.numerics.mending import filled, high_pass, remove_hot, standardised
from napari_epp.numerics.operators import (
    ReflexiveBlur,
    autocorrelation,
    cosine_frequencies,
    cosine_response,
    difference_power,
    fourier_frequencies,
    gradient_matrix,
    is_symmetric,
    per_axis,
    transfer_function,
)
from napari_epp.numerics.periodic import extended, wrapped
from napari_epp.numerics.periodogram import Bins, binned_spectra, taper
from napari_epp.numerics.rows import local_mean, rough_exp2, rough_log2, smooth_row
from napari_epp.numerics.threads import (
    allowed_threads,
    in_parts,
    on_threads,
    over_pixels,
    over_rows,
    single_threaded_blas,
    thread_limit,
    workers,
)

__all__ = [
    "Z_WIDTH",
    "Bins",
    "Fourier",
    "ReflexiveBlur",
    "Stages",
    "aligned",
    "allowed_threads",
    "along_z",
    "autocorrelation",
    "binned_spectra",
    "compiled",
    "cosine_frequencies",
    "cosine_response",
    "difference_power",
    "extended",
    "f32",
    "fast_shape",
    "filled",
    "fourier_frequencies",
    "gradient_matrix",
    "high_pass",
    "in_parts",
    "inlined",
    "is_first_run",
    "is_symmetric",
    "local_mean",
    "on_threads",
    "over_pixels",
    "over_rows",
    "per_axis",
    "power_of",
    "remove_hot",
    "rough_exp2",
    "rough_log2",
    "single_threaded_blas",
    "smooth_row",
    "standardised",
    "store_run",
    "taper",
    "thread_limit",
    "transfer_function",
    "u64",
    "workers",
    "wrapped",
]
