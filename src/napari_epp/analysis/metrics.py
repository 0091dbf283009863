"""How good an image is: against a reference, or judged on its own."""

import numpy as np

from napari_epp.common import Array

SSIM_WINDOW = 11
NOISE_BLOCK = 8
QUARTILE_SHORTFALL = 0.536  # of white noise's scatter at the lower quartile, times the block's side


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


def noise_level(plane: Array, block: int = NOISE_BLOCK) -> float:
    """The scatter about a local slope in the quietest blocks, which includes correlated noise."""
    rows, columns = (n // block for n in plane.shape)
    blocks = plane[: rows * block, : columns * block].astype(float)
    blocks = blocks.reshape(rows, block, columns, block).swapaxes(1, 2).reshape(-1, block**2)
    blocks = blocks[np.isfinite(blocks).all(axis=1)]
    if not len(blocks):
        return np.nan
    slopes, _ = np.linalg.qr(np.c_[np.ones(block**2), list(np.ndindex(block, block))])
    scatter = (blocks - blocks @ slopes @ slopes.T).std(axis=1, ddof=3)
    return float(np.quantile(scatter, 0.25) / (1 - QUARTILE_SHORTFALL / block))


def residual_figures(residual: Array, axes: str) -> tuple[float, float]:
    """Its RMS, and the correlation between neighbouring pixels: 1 and 0 for pure noise.

    It is in units of the noise. Pixels that were left out of the fit are zero, and do not count.
    """
    values = residual.astype(float)
    energy = float(np.sum(values**2))
    if not energy:
        return 0.0, 0.0
    lines = (np.moveaxis(values, axis, 0) for axis, letter in enumerate(axes) if letter in "YX")
    products = [np.sum(line[1:] * line[:-1]) for line in lines]
    return float(energy / np.count_nonzero(values)) ** 0.5, float(max(products) / energy)


def _mean_square(x: Array) -> np.floating:
    return np.nanmean(np.square(x, dtype=float))
