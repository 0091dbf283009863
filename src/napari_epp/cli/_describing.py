"""What `napari-epp info` says of a file."""

from collections.abc import Iterator
from pathlib import Path

from napari_epp.cli import _console
from napari_epp.errors import InputError, describe
from napari_epp.files import Contents, contents_of, read_provenance
from napari_epp.images import OPTICS_NAMES, Channel, Image, Origin
from napari_epp.plans import Recipe, channels_of, prepare, psf_from_metadata, with_skew_of
from napari_epp.psf import Microscope

_UNITS = {"emission": " nm", "excitation": " nm", "pinhole": " Airy units"}


def describe_files(inputs: list[Path], series: int | None, stack: bool) -> bool:
    """Go on past any that cannot be read, and return whether all could."""
    is_sound = True
    with _console.errors_in_one_line():
        for source in [inputs] if stack else [[path] for path in inputs]:
            try:
                for line in _report(contents_of(source), series):
                    _console.say(line)
            except Exception as error:
                _console.complain(f"Error: {describe(error)}")
                is_sound = False
    return is_sound


def _report(contents: Contents, series: int | None) -> Iterator[str]:
    number, image = contents.number(series), contents.read(series)
    yield f"{contents.path.name}: {contents.format}"
    if len(contents.series) > 1:
        for index, one in enumerate(contents.series):
            yield _row(f"series {index}", one.name, "shown below" * (index == number))
    if len(files := contents.series[number].files) > 1 and files[-1].exists():
        yield _row("files", f"{len(files)}, from {files[0].name}")
    if "recipe" in (made := read_provenance(contents.path)):
        yield _row("made by", f"napari-epp {made.get('version')}, from {made.get('source')}")
    yield from _geometry(image)
    if contents.rows:
        yield _row("rows", contents.rows)
    try:
        plan = prepare(image, Recipe(psf=None))
        shown, notices = with_skew_of(image, plan.recipe.psf), plan.notices
    except InputError as error:
        shown, notices = image, (*image.notices, f"Error: {error}")
    models = [model for model, _ in psf_from_metadata(shown)]
    for index, (channel, model) in enumerate(zip(channels_of(image), models, strict=True)):
        yield f"C{channel.label(index)[1:]}"
        yield from _optics(channel)
        if isinstance(model, Microscope):
            yield from _sampling(image, model)
    yield "With no flags"
    yield from (f"  {notice}" for notice in notices)


def _row(name: str, value: str, origin: Origin | None = None) -> str:
    return f"  {name:<22}{value}{f'  [{origin}]' if origin else ''}".rstrip()


def _geometry(image: Image) -> Iterator[str]:
    shape = " × ".join(map(str, image.data.shape))
    yield _row("axes", f"{image.axes}, {shape}, {image.data.dtype.name}", image.origins.get("axes"))
    if image.levels:
        yield _row("coarser levels", str(len(image.levels)))
    for name, field, digits in (("pixel size", "spacing", 4), ("position", "position", 8)):
        if lengths := getattr(image, field):
            parts = (
                f"{a} {v:.{digits}g}" for a, v in zip("zyx"[-len(lengths) :], lengths, strict=True)
            )
            yield _row(name, f"{', '.join(parts)} µm", image.origins.get(field))
        else:
            yield _row(name, "not known")
    if image.time_step and "T" in image.axes:
        yield _row("time step", f"{image.time_step:.4g} s", image.origins.get("time_step"))
    if image.skew:
        yield _row("skew", f"{image.skew:g}°", image.origins.get("skew"))
    if image.restored_by:
        yield _row("restored by", image.restored_by, image.origins.get("restored_by"))


def _optics(channel: Channel) -> Iterator[str]:
    if channel.colour:
        yield _row("colour", channel.colour)
    for name, label in OPTICS_NAMES.items():
        if (value := getattr(channel, name)) is not None:
            text = value if name == "kind" else f"{value:.4g}{_UNITS.get(name, '')}"
            yield _row(label, text, channel.origins.get(name))
        elif name in ("kind", "na", "emission"):
            yield _row(label, "not known")


def _sampling(image: Image, model: Microscope) -> Iterator[str]:
    try:
        axial, lateral = model.nyquist()
    except InputError:  # the run's own message follows
        return
    spacing = image.spacing or ()
    steps = [("sampling in xy", max(spacing[-2:]), lateral)]
    steps += [("sampling in z", spacing[0], axial)] * (image.size("Z") > 1)
    for name, step, limit in steps:
        yield _row(
            name, f"{step:.3g} µm, {step / limit:.2g} times the Nyquist limit of {limit:.2g} µm"
        )
