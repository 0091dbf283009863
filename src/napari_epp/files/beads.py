"""A calibration from beads: each channel's PSF, and where its colour lies against the first."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from napari_epp.calibration import ColourOffset, fit_bead, measure_offset
from napari_epp.common import Array, Progress, Steps, counted, for_channel, share
from napari_epp.errors import InputError, check_number
from napari_epp.files.open import open_psfs
from napari_epp.files.recipes import load_recipe
from napari_epp.images import TRANSMITTED, Image, load, one_channel
from napari_epp.notices import Kind, Notice
from napari_epp.plans import Overrides, Recipe, optics_for_beads
from napari_epp.psf import (
    FWHM_PER_SIGMA,
    USED,
    BeadPsf,
    Measured,
    Microscope,
    NoBlur,
    PsfModel,
    centroid,
    fit_notice,
    from_beads,
    fwhm,
    tail_fraction,
)

COLUMNS = ("Channel", "Bead", "Position (px)", "Width z", "y", "x", "Theory z", "xy", "Use")
REASONS = {
    USED: "used",
    "saturated": "left out: saturated",
    "crowded": "left out: too near another",
    "clipped": "left out: too near the border",
    "clump": "left out: too wide for one bead",
}
SPHERE_WIDTH = FWHM_PER_SIGMA / 20**0.5  # of a Gaussian with the variance of a sphere 1 across
# Of the PSF in its faint tails; widefield beads have 0.7 to 0.8, confocal ones half.
LEAST_HAZE = 0.6
SHORT_HAZE = Notice(
    "The averaged beads hold only the nearer out-of-focus light, so some haze stays.",
    Kind.PSF,
    remedy="To remove it, give the NA and the emission, and have the microscope fitted to them.",
)
MOST_SCATTER = 0.25  # of a bead's width, that the alignment may leave


@dataclass(frozen=True)
class Calibration:
    """What a stack of beads shows of a microscope. Give it to `deblur` in place of a PSF.

    Attributes
    ----------
    recipe : Recipe
        Each channel's PSF, with its colour's `shift` and `magnification`. `save_recipe` keeps it.
    table : list of tuple of str
        A header, and a row for each bead in each channel: its position, its widths at half maximum
        and the theoretical ones, and why it was left out if it was.
    notices : tuple of str
        How many beads were used, and the shifts in words.
    beads : tuple
        For each channel, what `psf.from_beads` gave, or None for transmitted light.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.ndimage import gaussian_filter
    >>> from napari_epp import calibrate
    >>> bead = gaussian_filter(np.pad([[1e4]], 20), 1.5)
    >>> calibrate(bead).table[1][-1]
    'used'
    """

    recipe: Recipe
    table: list[tuple[str, ...]]
    notices: tuple[str, ...]
    beads: tuple[BeadPsf | None, ...]


@dataclass
class _Channel:
    """One channel of the beads, and the PSF that is made of it."""

    image: Image
    label: str
    model: PsfModel
    beads: BeadPsf | None = None
    theory: Sequence[float] = ()  # widths in pixels

    @property
    def pixel(self) -> Array:
        """The pixel's size in µm on each axis of the beads, or 1 where that is not known."""
        assert self.beads is not None
        return np.array([1.0] * 3 + list(self.image.spacing or ()))[-self.beads.array.ndim :]

    @property
    def positions(self) -> Array:
        """Where deblurring with the PSF would put the beads that were used."""
        assert self.beads is not None
        positions = self.beads.positions[np.equal(self.beads.verdicts, USED)]
        if not isinstance(self.model, Microscope):
            return positions
        kernel = self.model.array(self.pixel.tolist())
        return positions - (centroid(kernel) - np.array(kernel.shape) // 2)

    def in_words(self, pixels: Array, sign: str = "") -> list[str]:
        """Return lengths along the beads' axes in nm, or in pixels where those have no size."""
        known = len(self.image.spacing or ())
        return [
            ""
            if np.isnan(length)
            else f"{1000 * length * size:{sign}.0f} nm"
            if axis >= len(pixels) - known
            else f"{length:{sign}.2f} px"
            for axis, (length, size) in enumerate(zip(pixels, self.pixel, strict=True))
        ]


def calibrate(
    beads: Image | Sequence[Path],
    overrides: Overrides | None = None,
    *,
    fit: bool | None = None,
    diameter: float = 0.0,
) -> Steps[Calibration]:
    """Make a calibration from an image of beads or from files of them, or load a saved one.

    `overrides` has the beads' spacing and optics, where their file does not. The PSFs are the
    averaged beads, or with `fit` the microscope fitted to those, without their `diameter` in µm.
    By default widefield beads are fitted if that is possible, as their haze outreaches any average.
    Only the channels of one file are aligned, as separate files may show other beads.
    """
    yield Progress(0, "Reading the beads")
    if not isinstance(beads, Image) and beads[0].suffix.lower() == ".json":
        recipes = [load_recipe(path) for path in beads]
        saved = Recipe(psf=tuple(model for recipe in recipes for model in recipe.psf))
        if not saved.psf:
            raise InputError(f"{beads[0].name} holds no PSF; give beads, or their calibration.")
        return Calibration(saved, [], (), ())
    check_number("diameter", diameter, 0, 2, unit="of µm, such as 0.1")
    overrides = overrides or Overrides()
    files = [_channels_of(beads)] if isinstance(beads, Image) else list(map(open_psfs, beads))
    images = [
        replace(image, spacing=overrides.spacing or image.spacing)
        for file in files
        for image in file
    ]
    notices = [notice for image in images for notice in image.notices]
    given = [m for m in overrides.as_recipe().psf if isinstance(m, Microscope)] or [Microscope()]
    channels = []
    for number, image in enumerate(images):
        channel = _Channel(image, image.channel(0).label(number), NoBlur())
        if image.channel(0).kind != TRANSMITTED or len(images) == 1:
            optics = for_channel("PSFs", given, number, len(images))
            optics = optics.of_channel(number) if len(images) > 1 else optics
            prefix = f"In {channel.label}: " if len(images) > 1 else ""
            steps = _measure(channel, optics, fit, diameter)
            try:
                found = yield from share(steps, number, len(images))
            except InputError as error:
                raise InputError(f"{prefix}{error}") from None
            notices += [notice.replaced(finding=prefix + notice.finding) for notice in found]
        channels.append(channel)
    remaining = iter(channels)
    for file in files:
        notices += _align([c for c in (next(remaining) for _ in file) if c.beads is not None])
    return Calibration(
        Recipe(psf=[channel.model for channel in channels]),
        [COLUMNS, *(row for channel in channels for row in _rows(channel))],
        tuple(dict.fromkeys(notices)),
        tuple(channel.beads for channel in channels),
    )


def _channels_of(image: Image) -> list[Image]:
    spacing = image.spacing if image.has_pixel_size else None
    image = replace(image, data=load(image.data, image.name), spacing=spacing, levels=())
    return [one_channel(image, number) for number in range(image.size("C"))]


def _measure(
    channel: _Channel, given: Microscope, fit: bool | None, diameter: float
) -> Steps[list[Notice]]:
    """Fill in the channel's beads, PSF and theoretical widths, and return notices."""
    yield Progress(0, "Averaging the beads")
    image = channel.image
    if fit and image.spacing is None:
        raise InputError(f"The pixel size of {image.name} is unknown; give --psf-spacing.")
    channel.beads = beads = from_beads(image.data[...])
    channel.model = Measured(beads.array, image.spacing, clean=False)
    if len(image.spacing or ()) >= beads.array.ndim > 1:
        with suppress(InputError):  # the optics are not known
            nominal = optics_for_beads(given, image)[0].nominal().array(channel.pixel.tolist())
            own_size = SPHERE_WIDTH * diameter / channel.pixel
            channel.theory = np.hypot(fwhm(nominal), own_size).tolist()
    is_hazy = beads.array.ndim == 3 and tail_fraction(beads.array) > LEAST_HAZE
    if fit or (fit is None and is_hazy and channel.theory):
        with suppress(*() if fit else (InputError,)):
            return [*beads.notices, *(yield from _fit(channel, beads, given, diameter))]
    return [*beads.notices, *([SHORT_HAZE] if is_hazy else [])]


def _fit(
    channel: _Channel, beads: BeadPsf, given: Microscope, diameter: float
) -> Steps[list[Notice]]:
    (optics, assumptions), spacing = optics_for_beads(given, channel.image), channel.image.spacing
    fitted = yield from fit_bead(beads.array, optics, spacing=spacing or (), diameter=diameter)
    channel.model = replace(fitted, skew=given.skew)
    notices = filter(None, (*assumptions, fit_notice(fitted)))
    return [notice.replaced(finding=f"For the beads: {notice.finding}") for notice in notices]


def _align(channels: list[_Channel]) -> list[Notice]:
    """Give each channel's PSF its name and its offset from the first, and return notices."""
    notices: list[Notice] = []
    if len(channels) < 2 or (first := channels[0]).beads is None or first.beads.array.ndim < 2:
        return notices
    reference, width = first.positions, np.maximum(fwhm(first.beads.array), 1)
    shape = [n for n in first.image.data.shape if n > 1][-len(width) :]
    for channel in channels:
        stated = channel.image.channel(0)
        fields: dict[str, object] = {"channel": stated.name}
        if isinstance(channel.model, Measured):
            fields["emission"] = stated.emission
        if channel is not first:
            offset = measure_offset(reference, channel.positions, width, tuple(shape))
            notices += _offset_notices(first, channel, offset, width)
            if offset is not None:
                fields["shift"] = [0, *np.round(offset.shift * channel.pixel, 4).tolist()][-3:]
            if offset is not None and offset.magnification:
                fields["magnification"] = round(offset.magnification, 6)
                fields["field_of_view"] = np.round(shape * channel.pixel, 3)[-2:].tolist()
        channel.model = replace(channel.model, **fields)  # type: ignore[arg-type]
    return notices


def _offset_notices(
    first: _Channel, channel: _Channel, offset: ColourOffset | None, width: Array
) -> Iterator[Notice]:
    if offset is None:
        finding = (
            f"The beads of {channel.label} are not those of {first.label}, so it is not aligned."
        )
        yield Notice(finding, Kind.PSF, "check", "To align the colours, image multicolour beads.")
        return

    def listed(lengths: Array, sign: str = "") -> str:
        pairs = zip("zyx"[-len(lengths) :], channel.in_words(lengths, sign), strict=True)
        return ", ".join(f"{axis} {length}" for axis, length in pairs)

    size = f", and magnified by {offset.magnification - 1:+.3%}" if offset.magnification else ""
    finding = (
        f"Against {first.label}, {channel.label} is shifted by {listed(offset.shift, '+')}{size}, "
        f"as measured on {counted(offset.beads, 'bead')}. Deblurring undoes that."
    )
    yield Notice(finding, Kind.PSF)
    if np.any(offset.scatter > MOST_SCATTER * width):
        finding = f"The beads of {channel.label} still scatter by {listed(offset.scatter)}."
        remedy = "Check that they are bright and still, and that no camera is rotated."
        yield Notice(finding, Kind.PSF, "check", remedy)


def _rows(channel: _Channel) -> Iterator[tuple[str, ...]]:
    if (beads := channel.beads) is None:
        return
    theory = ["", "", "", *(channel.in_words(np.array(channel.theory)) if channel.theory else ())]
    for number, verdict in enumerate(beads.verdicts):
        position = ", ".join(f"{place:.1f}" for place in beads.positions[number])
        widths = ["", "", *channel.in_words(beads.widths[number])][-3:]
        yield (
            channel.label,
            str(number + 1),
            position,
            *widths,
            theory[-3],
            theory[-1],
            REASONS[verdict],
        )
