"""Add layers that overlay their source and look like it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_epp.common import METADATA_KEY, Array, Shape
from napari_epp.stacks import Excerpt
from napari_epp.widgets.layers.geometry import placement
from napari_epp.widgets.layers.reading import image_of, notes

DIVERGING = {"name": "blue-white-red", "colors": ["#2166ac", "#f7f7f7", "#b2182b"]}
SAMPLED_PLANES = 5


@dataclass(frozen=True)
class Picture:
    """A layer's data, with the range that suits it. Build it in a worker, as that reads pixels."""

    data: Any  # an array, or a list of levels
    limits: tuple[float, float]
    signed: bool = False

    @classmethod
    def of(cls, data: Any, rgb: bool, *, signed: bool = False) -> "Picture":
        """A `signed` picture is centred on zero; that takes one colour, so RGB is averaged."""
        levels = data if isinstance(data, list) else [data]
        if signed and rgb:
            levels, rgb = [level[..., :3].mean(axis=-1) for level in levels], False
        values = _sample(levels[-1], rgb)
        low, high = np.quantile(np.abs(values) if signed else values, [0, 0.9995]).tolist()
        limits = (-(high or 1), high or 1) if signed else (low, high if high > low else low + 1)
        return cls(levels if len(levels) > 1 else levels[0], limits, signed)


def _sample(data: Any, rgb: bool) -> Array:
    leading = data.shape[: data.ndim - 2 - rgb]
    numbers = np.unique(np.linspace(0, np.prod(leading) - 1, 2 * SAMPLED_PLANES + 1)[1::2].round())
    planes = [
        np.asarray(Excerpt(data, tuple(map(int, np.unravel_index(int(n), leading)))))
        for n in numbers
    ]
    values = np.concatenate([plane.ravel()[:: plane.size // 200_000 | 1] for plane in planes])
    values = values[np.isfinite(values)]
    return values.astype(float) if values.size else np.zeros(1)


def limits_like(source: Any, picture: Picture) -> tuple[float, float]:
    """The source's contrast, unless the light has been gathered far beyond it."""
    low, high = source.contrast_limits
    is_far_brighter = picture.limits[1] - low > 1.5 * (high - low) and not source.rgb
    return low, picture.limits[1] if is_far_brighter else high


@contextmanager
def keeping_selection(viewer: Any) -> Iterator[None]:
    """napari selects each new layer, which would turn the widgets to it."""
    selection = viewer.layers.selection
    selected = set(selection)
    try:
        yield
    finally:
        if still_there := {layer for layer in selected if layer in viewer.layers}:
            selection.clear()
            selection.update(still_there)


def add_over(
    viewer: Any,
    source: Any,
    picture: Picture,
    role: str,
    corner: Shape = (),
    *,
    earlier: Any = None,
    visible: bool = True,
    **record: Any,
) -> Any:
    """Put the layer "SOURCE role" on top. `record` goes into its metadata.

    An `earlier` layer is refilled if it can be, which is far quicker and keeps its look.
    """
    origin = {"role": role, "source": source.name, "source_id": str(source.unique_id)}
    record = {**origin, "corner": corner, "spacing": image_of(source).spacing, **record}
    limits = picture.limits if picture.signed else limits_like(source, picture)
    is_multiscale = isinstance(picture.data, list)
    with keeping_selection(viewer):
        if earlier is None or is_multiscale or earlier.multiscale or earlier.ndim != source.ndim:
            if earlier is not None:
                viewer.layers.remove(earlier)
            look = {
                name: getattr(source, name) for name in ("colormap", "gamma", "blending", "rgb")
            }
            layer = viewer.add_image(
                picture.data,
                name=f"{source.name} {role}",
                multiscale=is_multiscale,
                contrast_limits=limits,
                visible=visible,
                metadata={METADATA_KEY: record},
                **({"colormap": DIVERGING, "rgb": False} if picture.signed else look),
                **placement(source, corner),
            )
        else:
            layer = earlier
            _refill(layer, picture.data, limits, placement(source, corner))
            layer.visible |= visible
            viewer.layers.move(viewer.layers.index(layer), len(viewer.layers))
    layer.metadata[METADATA_KEY] = {**record, "as_added": (layer.name, limits)}
    return layer


def is_renamed(layer: Any) -> bool:
    return layer.name != notes(layer)["as_added"][0]


def _refill(layer: Any, data: Any, limits: tuple[float, float], place: dict[str, Any]) -> None:
    is_adjusted = not np.allclose(layer.contrast_limits, notes(layer)["as_added"][1], atol=0)
    layer.data = data
    if not is_adjusted:
        layer.contrast_limits = limits
    for (name, value), old in zip(place.items(), placement(layer).values(), strict=True):
        if not np.array_equal(value, old):
            setattr(layer, name, value)
