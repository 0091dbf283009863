"""How good an image is: against a reference, or judged on its own."""

import numpy as np
from scipy import fft, signal

from napari_epp.analysis.spectra import radial_frequency, tapered
from napari_epp.common import Array

SSIM_WINDOW = 11
NOISE_BLOCK = 8
QUARTILE_BIAS = 0.933  # the lower quartile of a block's standard deviation, for white noise


def relative_error(image: Array, reference: Array) -> float:
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.sqrt(_mean_square(image - reference) / _mean_square(reference)))


def psnr(image: Array, reference: Array, peak: float) -> float:
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(10 * np.log10(peak**2 / _mean_square(image - reference)))


def mssim(image: Array, reference: Array, peak: float) -> float:
    """As in the paper, with a Gaussian window of σ 1.5, averaged over the planes."""
    from skimage.metrics import structural_similarity

    if min(image.shape[-2:]) < SSIM_WINDOW or not peak:
        return np.nan
    planes = (x.reshape(-1, *x.shape[-2:]) for x in (image, reference))
    options = {"data_range": peak, "gaussian_weights": True, "use_sample_covariance": False}
    return float(
        np.mean([structural_similarity(a, b, **options) for a, b in zip(*planes, strict=True)])
    )


def against_reference(image: Array, reference: Array) -> dict[str, float]:
    """The peak is 255 for an 8-bit reference, and otherwise the reference's range."""
    x, truth = image.astype(float), reference.astype(float)
    peak = 255.0 if reference.dtype == np.uint8 else float(np.nanmax(truth) - np.nanmin(truth))
    return {
        "Rel. error": relative_error(x, truth),
        "PSNR": psnr(x, truth, peak),
        "MSSIM": mssim(x, truth, peak),
    }


def noise_level(plane: Array) -> float:
    """The scatter about a local slope in the quietest blocks, which includes correlated noise."""
    rows, columns = (n // NOISE_BLOCK for n in plane.shape)
    blocks = plane[: rows * NOISE_BLOCK, : columns * NOISE_BLOCK].astype(float)
    blocks = blocks.reshape(rows, NOISE_BLOCK, columns, NOISE_BLOCK).swapaxes(1, 2)
    blocks = blocks.reshape(-1, NOISE_BLOCK**2)
    blocks = blocks[np.isfinite(blocks).all(axis=1)]
    if not len(blocks):
        return np.nan
    slopes, _ = np.linalg.qr(
        np.c_[np.ones(NOISE_BLOCK**2), list(np.ndindex(NOISE_BLOCK, NOISE_BLOCK))]
    )
    scatter = (blocks - blocks @ slopes @ slopes.T).std(axis=1, ddof=3)
    return float(np.quantile(scatter, 0.25) / QUARTILE_BIAS)


def resolution(plane: Array) -> float:
    """The finest period, in pixels, by decorrelation analysis; NaN if there is no structure.

    The spectrum is correlated with its own phase inside a growing disk. The correlation peaks
    where signal gives way to noise, and high-pass filters move that peak to the finest detail.
    """
    magnitude = np.abs(fft.fft2(tapered(plane)))
    rings = (radial_frequency(plane.shape) * 200).astype(int)  # 100 of them up to Nyquist
    counts, first, second = (
        np.bincount(rings.ravel(), (magnitude**power).ravel(), 100)[:100] for power in (0, 1, 2)
    )
    frequency, finest = (np.arange(100) + 1) / 200, np.nan
    for sigma in np.geomspace(0.15, max(plane.shape) / 4, 24) if second.any() else ():
        passed = 1 - np.exp(-2 * (np.pi * sigma * frequency) ** 2)
        correlation = np.cumsum(passed * first) / np.sqrt(passed**2 @ second * np.cumsum(counts))
        peaks, _ = signal.find_peaks(correlation, height=0.05, prominence=0.002)
        if len(peaks):
            finest = np.fmax(finest, frequency[peaks[np.argmax(correlation[peaks])]])
    return float(1 / finest)


def _mean_square(x: Array) -> np.floating:
    return np.nanmean(np.square(x, dtype=float))
