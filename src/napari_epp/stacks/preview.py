"""Deblur a small part of one plane with the whole image's estimates, as a full run would."""

import math
from dataclasses import dataclass

import numpy as np

from napari_epp.common import Array, Progress, Shape, Steps, share
from napari_epp.methods import solve_volume
from napari_epp.stacks import tiles
from napari_epp.stacks.estimating import estimate
from napari_epp.stacks.excerpt import Excerpt
from napari_epp.stacks.image import Image
from napari_epp.stacks.layout import Box
from napari_epp.stacks.memory import memory_budget
from napari_epp.stacks.plan import Plan, prepare
from napari_epp.stacks.recipe import Recipe

# For a plane and for a slab: the longest side that is shown, and the context around it (z, y, x).
PLANE_LIMITS: tuple[int, Shape] = 1024, (0, 40, 40)
SLAB_LIMITS: tuple[int, Shape] = 192, (14, 24, 24)


@dataclass(frozen=True)
class Glimpse:
    """Restored pixels with all of the image's axes, and the index of the first one."""

    pixels: Array
    corner: Shape
    notices: tuple[str, ...]


class Previewer:
    """Remembers the last estimates, which a change of sharpness or of view leaves valid."""

    def __init__(self) -> None:
        self._last: tuple[Image, Recipe, Plan] | None = None

    def steps(
        self, image: Image, recipe: Recipe, point: Shape, rows: slice, columns: slice
    ) -> Steps[Glimpse]:
        """`point` is any pixel of the plane that is shown."""
        yield Progress(0, "Previewing")
        plan = yield from self._estimated(image, recipe.with_settings(sharpness=0))
        plan = plan.with_settings(sharpness=recipe.settings[0].sharpness)
        layout = plan.layout
        side, _ = SLAB_LIMITS if layout.frame_shape[0] > 1 else PLANE_LIMITS
        z = point[layout.axes.index("Z")] if "Z" in layout.space else 0
        core = slice(z, z + 1), _middle(rows, side), _middle(columns, side)

        shown = {"Y": core[1], "X": core[2], "S": slice(0, None)}
        box = [shown.get(a, slice(i, i + 1)) for a, i in zip(layout.axes, point, strict=True)]
        pixels = np.asarray(Excerpt(image.data, tuple(box))).astype(plan.dtype)
        colours = min(layout.shape[-1], 3) if layout.axes.endswith("S") else 1
        for colour in range(colours):
            channel, frame = layout.locate((*point[:-1], colour) if colours > 1 else point)
            plane = yield from share(_solve(image, plan, channel, frame, core), colour, colours)
            pixels[(..., colour) if colours > 1 else ...] = plane
        return Glimpse(pixels, tuple(part.start for part in box), plan.notices)

    def _estimated(self, image: Image, recipe: Recipe) -> Steps[Plan]:
        if (last := self._last) and last[0].data is image.data and last[1] == recipe:
            return last[2]
        plan = prepare(image, recipe)
        tiles.check_fits(plan, memory_budget(None))
        plan = yield from estimate(plan, image.data)
        self._last = image, recipe, plan
        return plan


def _middle(part: slice, most: int) -> slice:
    start = part.start + max(part.stop - part.start - most, 0) // 2
    return slice(start, min(start + most, part.stop))


def _solve(image: Image, plan: Plan, channel: int, frame: int, core: Box) -> Steps[Array]:
    layout, method = plan.layout, plan.method(channel)
    side, context = SLAB_LIMITS if layout.frame_shape[0] > 1 else PLANE_LIMITS
    if max(layout.frame_shape) <= side and not method.tiles:
        context = layout.frame_shape
    outer, inner = tiles.with_halo(core, context, layout.frame_shape)
    volume = layout.as_volume(np.asarray(Excerpt(image.data, layout.index(channel, frame, outer))))
    part = volume.size / math.prod(layout.frame_shape)
    settings = method.for_crop(plan.recipe.settings[channel], part)
    blur = plan.blurs[channel].from_plane(outer[0].start)
    solution = yield from solve_volume(method, volume, blur, settings)
    return solution.restored[inner][0]
