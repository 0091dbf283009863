"""The PSFs of the two commonest microscopes, as arrays."""

from collections.abc import Sequence

from napari_epp.common import Array
from napari_epp.psf._microscope import Microscope


def widefield(
    *,
    spacing: Sequence[float],
    na: float,
    emission: float,
    immersion: float,
    sample_index: float | None = None,
    depth: float = 0.0,
) -> Array:
    """A widefield fluorescence microscope's PSF, integrated over each pixel.

    An array is used as it is. Give `deblur` a `Microscope` to have it fitted to the image.

    Parameters
    ----------
    spacing : sequence of float
        The pixel size in µm: (y, x) for the focal plane, or (z, y, x) for a volume whose later
        planes lie deeper in the sample.
    na : float
        The objective's numerical aperture.
    emission : float
        The wavelength in nm.
    immersion : float
        The immersion's refractive index.
    sample_index : float, optional
        The specimen's refractive index, if it differs.
    depth : float
        How far the point lies under the coverslip, in µm.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> widefield(spacing=(0.1, 0.1), na=1.2, emission=520, immersion=1.33).shape
    (31, 31)
    """
    return Microscope(
        na=na, emission=emission, immersion=immersion, sample_index=sample_index, depth=depth
    ).array(spacing)


def confocal(
    *,
    spacing: Sequence[float],
    na: float,
    emission: float,
    immersion: float,
    excitation: float | None = None,
    pinhole: float = 1.0,
    sample_index: float | None = None,
    depth: float = 0.0,
) -> Array:
    """A confocal microscope's PSF, integrated over each pixel.

    Parameters
    ----------
    spacing, na, emission, immersion, sample_index, depth
        As in `widefield`.
    excitation : float, optional
        The wavelength in nm, which is 92% of `emission` if not given.
    pinhole : float
        Its diameter, in Airy units of the emission.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> confocal(spacing=(0.1, 0.1), na=1.2, emission=520, immersion=1.33, pinhole=0.8).shape
    (15, 15)
    """
    return Microscope(
        "confocal", na=na, emission=emission, immersion=immersion, excitation=excitation,
        pinhole=pinhole, sample_index=sample_index, depth=depth,
    ).array(spacing)  # fmt: skip
