"""A field for every PSF parameter, under the name that it has in the model."""

from typing import Any

from magicgui.widgets import CheckBox, FileEdit

from napari_epp.files import MICROSCOPES
from napari_epp.psf import Disk, Motion
from napari_epp.widgets.controls import Numbers, menu, spin
from napari_epp.widgets.layers.reading import content_of, image_layers
from napari_epp.widgets.subject import Subject

KINDS = {
    **{label: kind for kind, label in MICROSCOPES.items()},
    "Measured: layer": "layer",
    "Measured: file": "file",
    "Gaussian": "gaussian",
    "Out-of-focus disk": "disk",
    "Motion": "motion",
}
RARE = ("pinhole_spacing", "sample_index", "depth", "z_direction")
_EACH = "One value, or one for each channel."
_TOOLTIPS = {
    "sigma": "How far a point is spread: its FWHM over 2.35.",
    "sigma_z": "The blur along z. With 0, each plane is deblurred on its own.",
    "radius": "Of the disk into which a point is spread.",
    "length": "How far the image moved during the exposure.",
    "angle": "Anticlockwise from the x axis.",
    "na": "The numerical aperture, as written on the objective.",
    "immersion": "Air, water, silicone, glycerol or oil, or the refractive index.",
    "emission": f"The wavelength of the light that is recorded. {_EACH}",
    "excitation": f"The laser's wavelength. {_EACH}",
    "pinhole": f"Its diameter in Airy units. {_EACH}",
    "sheet_thickness": "The light sheet's full width at half maximum.",
    "skew": "The angle between the sheet and the stage's travel, in a stack that has not been "
    "deskewed. The z step is then the stage's. The sign is checked against the image.",
    "resolution": "The full width at half maximum that depletion leaves.",
    "specimen_thickness": "With it, out-of-focus light is taken away.",
    "layer": "A layer from the PSF widget, or an image of one bead.",
    "file": "An image of one bead, or a finished PSF.",
    "clean": "For the raw image of a bead.",
    "pinhole_spacing": "The distance between the disk's pinholes, in pinhole diameters.",
    "sample_index": "The mounting medium's. A mismatch blurs more the deeper a plane lies.",
    "depth": "How far the middle of the stack lies under the coverslip.",
    "z_direction": "Whether the later planes of the stack lie deeper in the specimen.",
}


def psf_fields(subject: Subject) -> dict[str, Any]:
    directions = {"found by the fit": "", "deeper": "deeper", "shallower": "shallower"}
    fields = {
        "sigma": spin("σ (px)", 0, (0, 100), 0.1),
        "sigma_z": spin("σ z (planes)", 1, (0, 100), 0.1),
        "radius": spin("Radius (px)", Disk.radius, (0.5, 200), 0.5),
        "length": spin("Length (px)", Motion.length, (1, 400), 1),
        "angle": spin("Angle (°)", Motion.angle, (-180, 180), 5),
        "na": Numbers("NA", "such as 1.4"),
        "immersion": Numbers("Immersion", "air, water, oil or 1.47"),
        "emission": Numbers("Emission", "nm, such as 520"),
        "excitation": Numbers("Excitation", "nm; from the emission"),
        "pinhole": Numbers("Pinhole (AU)", "1"),
        "sheet_thickness": Numbers("Sheet\nthickness", "3 µm"),
        "skew": Numbers("Skew (°)", "none"),
        "resolution": Numbers("Resolution", "nm; fitted to the image"),
        "specimen_thickness": Numbers("Specimen\nthickness", "µm, to remove haze"),
        "layer": menu("PSF layer", lambda: psf_layers(subject)),
        "file": FileEdit(label="PSF file"),
        "clean": CheckBox(text="Remove background, centre and trim", value=True),
        "pinhole_spacing": Numbers("Pinhole\nspacing", "5"),
        "sample_index": Numbers("Sample index", "as the immersion"),
        "depth": Numbers("Depth (µm)", "at the coverslip"),
        "z_direction": menu("z direction", directions),
    }
    fields["sigma"].native.setSpecialValueText("automatic")
    for name, field in fields.items():
        field.tooltip = _TOOLTIPS[name]
    return fields


def is_finished_psf(layer: Any) -> bool:
    """Whether it comes from the PSF widget, and needs no cleaning."""
    return layer is not None and content_of(layer) == "PSF"


def psf_layers(subject: Subject) -> list[tuple[str, Any]]:
    """The likeliest first, which the image that is to be deblurred is not."""
    images = [x for x in image_layers(subject.viewer) if content_of(x) in (None, "PSF")]
    images.sort(key=lambda layer: (not is_finished_psf(layer), layer in subject.layers))
    return [(layer.name, layer) for layer in images]
