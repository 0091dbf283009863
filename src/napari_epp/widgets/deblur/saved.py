"""Open a saved result as a run again, with its raw image if that can be found."""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from napari_epp.common import METADATA_KEY
from napari_epp.errors import InputError
from napari_epp.files import SUFFIXES, load_recipe, read_provenance, stem
from napari_epp.images import Box
from napari_epp.notices import Notice
from napari_epp.plans import Overrides, Recipe, draft_plan
from napari_epp.widgets.io import Opened, read_channels
from napari_epp.widgets.layers.adding import link_to
from napari_epp.widgets.layers.geometry import look_at, placement
from napari_epp.widgets.layers.reading import image_layers, path_of, record_of, stack_of
from napari_epp.widgets.report import psf_in_words
from napari_epp.widgets.runs import Run
from napari_epp.widgets.state import Snapshot


@dataclass(frozen=True)
class Saved:
    """A result's file, as a worker has read it. `raw` has a layer for each of `restored`."""

    path: Path
    record: dict[str, str]
    recipe: Recipe
    restored: Opened
    raw: Opened | None
    box: Box


def read_saved(path: Path, raw_path: Path | None = None) -> Saved | None:
    """Read a file that holds a run's restored channels. Return None for any other."""
    record = read_provenance(path)
    if "recipe" not in record or record.get("layer", "restored") != "restored":
        return None
    restored, raw = read_channels(path, None), None
    box = tuple(slice(int(start), int(stop)) for start, stop in json.loads(record.get("box", "[]")))
    for candidate in [raw_path] if raw_path else _raw_candidates(path, record):
        with suppress(InputError, OSError, ValueError):  # it is gone, or is another image now
            series = int(record["series"]) if "series" in record else None
            if raw := _matching(read_channels(candidate, series), restored, box):
                break
    return Saved(path, record, load_recipe(path), restored, raw, box)


def _raw_candidates(path: Path, record: dict[str, str]) -> Iterator[Path]:
    """Yield the raw's recorded place, and then the files beside the result that have its name."""
    if (recorded := Path(record.get("raw", ""))).name and not recorded.anchor:
        yield from ((path.parent / recorded).resolve(), path.parent / recorded.name)
    name = f"{record.get('source', '')} "  # a layer's name begins with its file's
    images = (file for file in path.parent.iterdir() if file.suffix.lower() in SUFFIXES)
    named = (file for file in images if name.startswith(f"{stem(file)} ") and file != path)
    yield from (file for file in sorted(named) if "recipe" not in read_provenance(file))


def _matching(raw: Opened, restored: Opened, box: Box) -> Opened | None:
    """Return those channels of `raw` that `restored` has, or None if their shapes differ."""

    def name(layer: tuple[Any, dict[str, Any]]) -> list[str]:
        return [channel.name for channel in layer[1]["metadata"][METADATA_KEY]["channels"]]

    def shape(layer: tuple[Any, dict[str, Any]]) -> tuple[int, ...]:
        return tuple((layer[0][0] if isinstance(layer[0], list) else layer[0]).shape)

    layers = raw.layers
    if len(layers) != len(restored.layers):
        layers = [x for wanted in restored.layers for x in layers if name(x) == name(wanted)]
    if len(layers) != len(restored.layers):
        return None
    sides = zip(box or [slice(None)] * len(shape(layers[0])), shape(layers[0]), strict=True)
    is_alike = tuple(len(range(n)[side]) for side, n in sides) == shape(restored.layers[0])
    return replace(raw, layers=layers) if is_alike else None


def add_saved(viewer: Any, saved: Saved) -> Run:
    """Add a saved run's layers, or take over those that are open, and hide all other images."""
    for layer in image_layers(viewer):
        if path_of(layer) == str(saved.path) and not record_of(layer):  # from another reader
            viewer.layers.remove(layer)
        layer.visible = False
    raw = [_layer(viewer, *layer) for layer in saved.raw.layers] if saved.raw else []
    restored = [_layer(viewer, *layer) for layer in saved.restored.layers]
    viewer.layers.move_multiple(sorted(map(viewer.layers.index, restored)), len(viewer.layers))
    recipe, record = saved.recipe, saved.record
    image = replace(stack_of(raw or restored), restored_by="")
    plan = draft_plan(image, Overrides(recipe=replace(recipe, axes=None), spacing=recipe.spacing))
    warnings = (Notice(**json.loads(record["doubt"])),) if "doubt" in record else ()
    remarks = record.get("notices", "").replace("".join(warnings), "").splitlines()
    run = Run(
        plan=plan.without_pixels(),
        count=len(restored),
        notices=(*warnings, *filter(None, map(str.strip, remarks))),
        psf=record.get("optics") or psf_in_words(plan),
        form=Snapshot.of(recipe),
        box=saved.box if raw else (),
        raw_file=(record_of(raw[0])["path"], record_of(raw[0])["series"]) if raw else None,
        version=record.get("version", ""),
    )
    for place, layer in enumerate(restored):
        record_of(layer).update(link_to(raw[place], "restored") if raw else {"content": "restored"})
        layer.translate = placement(raw[place], run.corner)["translate"] if raw else layer.translate
        run.adopt(layer, place)
    look_at(viewer, restored[0], at_its_middle=True)
    return run


def _layer(viewer: Any, data: Any, options: dict[str, Any]) -> Any:
    """Return the layer of that channel of a file, with these pixels. It is added if need be."""

    def key(record: dict[str, Any]) -> list[Any]:
        return [record.get(name) for name in ("path", "series", "number")]

    for layer in image_layers(viewer):
        if key(record_of(layer)) == key(options["metadata"][METADATA_KEY]):
            layer.data = data
            return layer
    return viewer.add_image(data, **options)
