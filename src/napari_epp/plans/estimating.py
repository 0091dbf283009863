"""Fill in a plan's estimates from the pixels."""

from napari_epp.common import Sliceable, Steps, share, within
from napari_epp.methods import estimate_settings
from napari_epp.notices import Notice
from napari_epp.plans.fitting import fit_psfs
from napari_epp.plans.flicker import find_flicker
from napari_epp.plans.inspecting import inspect_channel
from napari_epp.plans.lapses import time_notices
from napari_epp.plans.plan import Plan
from napari_epp.plans.sampling import pick


def estimate(plan: Plan, data: Sliceable) -> Steps[Plan]:
    """Fit each channel's PSF and fill in its settings, once for all its frames and tiles."""
    plan = yield from within(find_flicker(plan, data), 0, 0.05)
    plan = yield from within(fit_psfs(plan, data), 0.05, 0.6)
    return (yield from within(_estimate_settings(plan, data), 0.6, 1))


def _estimate_settings(plan: Plan, data: Sliceable) -> Steps[Plan]:
    notices, count = [], plan.layout.channels
    for channel in range(count):
        plan, own = yield from share(_of_channel(plan, data, channel), channel, count)
        notices.append(own)
    return plan.with_notices(notices)


def _of_channel(plan: Plan, data: Sliceable, channel: int) -> Steps[tuple[Plan, list[Notice]]]:
    crops, numbers = yield from within(pick(plan, data, channel), 0, 0.5)
    pixels = {number: crops.read(number) for number in numbers}
    plan, doubts = inspect_channel(plan, channel, list(pixels.values()))
    method, given = plan.method(channel), plan.recipe.settings[channel]
    steps = estimate_settings(method, list(pixels.values()), plan.blurs[channel], given)
    settings, notices = yield from within(steps, 0.5, 1)
    plan = plan.with_channel(channel, settings=settings)
    on_time = yield from within(time_notices(plan, crops, pixels), 1, 1)
    return plan, [*doubts, *notices, *on_time]
