"""Fill in a plan's estimates from the pixels."""

from dataclasses import replace

from napari_epp.camera import Flicker
from napari_epp.common import Sliceable, Steps, share, within
from napari_epp.methods import Settings, estimate_settings
from napari_epp.plans.crops import sample
from napari_epp.plans.fitting import fit_psfs
from napari_epp.plans.flicker import flicker_notices, measure_frames
from napari_epp.plans.plan import Plan


def estimate(plan: Plan, data: Sliceable) -> Steps[Plan]:
    """Fit each channel's PSF and fill in its settings, once for all its frames and tiles."""
    plan = yield from within(_with_flicker(plan, data), 0, 0.05)
    plan = yield from within(fit_psfs(plan, data), 0.05, 0.6)
    return (yield from within(_with_settings(plan, data), 0.6, 1))


def _with_flicker(plan: Plan, data: Sliceable) -> Steps[Plan]:
    flicker: dict[tuple[int, int], Flicker] = {}
    for channel in range(plan.layout.channels):
        steps = measure_frames(plan, data, channel)
        flicker |= yield from share(steps, channel, plan.layout.channels)
    return replace(plan, flicker=flicker, notices=plan.notices + flicker_notices(flicker))


def _with_settings(plan: Plan, data: Sliceable) -> Steps[Plan]:
    def choose(channel: int) -> Steps[tuple[Settings, tuple[str, ...]]]:
        method, settings = plan.method(channel), plan.recipe.settings[channel]
        crops = yield from share(
            sample(data, plan.layout, channel, not method.tiles, plan.evened), 0, 2
        )
        steps = estimate_settings(method, crops, plan.blurs[channel], settings)
        return (yield from share(steps, 1, 2))

    chosen = []
    for channel in range(plan.layout.channels):
        chosen.append((yield from share(choose(channel), channel, plan.layout.channels)))
    settings, remarks = zip(*chosen, strict=True)
    notices = tuple(dict.fromkeys(sum(remarks, plan.notices)))
    return replace(plan, recipe=replace(plan.recipe, settings=settings), notices=notices)
