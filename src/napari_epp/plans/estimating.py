"""Fill in a plan's estimates from the pixels."""

from napari_epp.common import Sliceable, Steps, share, within
from napari_epp.methods import estimate_settings
from napari_epp.notices import Notice
from napari_epp.plans.fitting import fit_psfs
from napari_epp.plans.flicker import find_flicker
from napari_epp.plans.inspecting import inspect_channel
from napari_epp.plans.plan import Plan
from napari_epp.plans.sampling import sample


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
    crops = yield from within(sample(plan, data, channel), 0, 0.5)
    plan, doubts = inspect_channel(plan, channel, crops)
    method, given = plan.method(channel), plan.recipe.settings[channel]
    steps = estimate_settings(method, crops, plan.blurs[channel], given)
    settings, notices = yield from within(steps, 0.5, 1)
    return plan.with_channel(channel, settings=settings), [*doubts, *notices]
