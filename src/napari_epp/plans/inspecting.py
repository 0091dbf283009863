"""Hold the model against the image: its noise, its PSF's width, and whether it is raw at all."""

from dataclasses import astuple, replace

from napari_epp.camera import Colour, Inspection, Sample, inspect
from napari_epp.common import Array, for_channel
from napari_epp.methods import Settings
from napari_epp.notices import Kind, Notice, Severity
from napari_epp.numerics import single_threaded_blas
from napari_epp.plans.plan import Plan
from napari_epp.plans.restored import restored_notice
from napari_epp.psf import Microscope

# How well a PSF's width is known from the objective's label, and once its pupil has been fitted.
LABEL_DOUBT, FITTED_DOUBT = 0.04, 0.0
# The widths that an image allows, below which its PSF is said to be too wide, and to spoil it.
TOO_WIDE, FAR_TOO_WIDE = 0.92, 0.8
CORRELATED = Notice(
    "The noise is correlated between pixels, as after interpolation or a camera's own denoising. "
    "It was measured and allowed for.",
    Kind.NOISE,
)


def inspect_channel(plan: Plan, channel: int, crops: list[Array]) -> tuple[Plan, list[Notice]]:
    """Measure the noise's colour, narrow a PSF that is too wide, and leave a restored channel.

    A PSF whose width was checked on an earlier image is kept as it is.
    """
    method, settings = plan.method(channel), plan.recipe.settings[channel]
    if not method.inspects:
        return plan, []
    is_settled, kernel = "width_doubt" in settings.estimates, plan.blurs[channel].middle
    settings = method.carried(settings)
    colour = Colour(*settings.noise_colour) if settings.noise_colour else None
    with single_threaded_blas():
        found = inspect(
            Sample(crops, kernel, settings.saturation, settings.hot_pixels), kernel, colour
        )

    notices = []
    if found.seems_restored and not plan.restored_by:
        notices.append(restored_notice("", is_left=settings.already_restored is None))
        if settings.already_restored is None:
            return replace(plan, left_as_is=plan.left_as_is | {channel}), notices
    settings = settings.filled(noise_colour=astuple(found.colour))
    notices += [CORRELATED] * (not found.colour.is_white)

    model = for_channel("PSFs", plan.recipe.psf, channel, plan.layout.channels)
    if isinstance(model, Microscope) and settings.fit_psf and not is_settled:
        settings = settings.filled(width_doubt=FITTED_DOUBT if model.is_fitted else LABEL_DOUBT)
        if model.width_scale is None:
            if (scale := round(found.widest_psf, 2)) < 1:
                plan = plan.with_microscope(channel, replace(model, width_scale=scale))
            notices += _narrowing_notices(scale, settings)
            found = replace(found, widest_psf=1.0)
    plan = replace(plan, widest_psf=min(plan.widest_psf, round(found.widest_psf, 2)))
    return plan.with_channel(channel, settings=settings), notices + _width_notices(found)


def _narrowing_notices(scale: float, settings: Settings) -> list[Notice]:
    doubt = settings["width_doubt"]
    hedge = f"{doubt:.0%} of its width was taken as uncertain"
    if scale == 1:
        finding = f"The image allows the PSF's width, and {hedge}."
        return [Notice(finding, Kind.PSF_WIDTH)] * (doubt > 0)
    finding = f"The PSF was too wide for the image's detail, and was narrowed by {1 - scale:.0%}"
    finding += f"; a further {hedge}." if doubt else "."
    if scale >= FAR_TOO_WIDE:
        return [Notice(finding, Kind.PSF_WIDTH)]
    remedy = "Check the pixel size, the NA and the kind of microscope."
    return [Notice(finding, Kind.PSF_WIDTH, "check", remedy)]


def _width_notices(found: Inspection) -> list[Notice]:
    if (scale := found.widest_psf) >= TOO_WIDE:
        return []
    severity: Severity = "check" if scale >= FAR_TOO_WIDE else "poor"
    finding = (
        "The PSF is too wide for the image's detail, unless that comes from compression. Either "
        "gives false rims and filaments."
    )
    remedy = f"Use a PSF that is at most {scale:.2f} times as wide."
    return [Notice(finding, Kind.PSF_WIDTH, severity, remedy)]
