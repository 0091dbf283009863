"""Small images and files that the widgets' tests share."""

import numpy as np
import tifffile
from qtpy.QtCore import Qt
from scenes import brightfield

from napari_epp.common import finish
from napari_epp.files import save_image
from napari_epp.images import Channel, Image
from napari_epp.widgets.optics.models import request_of


def dense(shape, seed=0):
    """Dense scenes are the quickest to deblur, as they call for no trial runs."""
    return np.rint(8 * brightfield(shape, seed=seed).image).astype(np.uint16)


IMAGE = dense((64, 80))
FRAMES = np.stack([dense((40, 48), seed) for seed in range(6)])
LONG_NAME = "2026-03-14_HeLa_siControl_tubulin-AF488_coverslip2_field{}_zstack_63x_oil"
_OME = """<?xml version="1.0" encoding="UTF-8"?>
<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">
<Instrument ID="Instrument:0">
<Objective ID="Objective:0" LensNA="1.2" Immersion="Water"/></Instrument>
<Image ID="Image:0"><InstrumentRef ID="Instrument:0"/><ObjectiveSettings ID="Objective:0"/>
<Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint16" SizeX="48" SizeY="40" SizeZ="{z}"
 SizeC="2" SizeT="1" PhysicalSizeX="0.1" PhysicalSizeY="0.1" PhysicalSizeZ="0.4">
<Channel ID="Channel:0" Name="blue" EmissionWavelength="450" AcquisitionMode="WideField"/>
<Channel ID="Channel:1" Name="green" EmissionWavelength="520" AcquisitionMode="WideField"/>
<TiffData/></Pixels></Image></OME>"""


def write_cells(path, planes=3):
    """Two widefield channels, with all of their optics. Return the pixels (c, z, y, x)."""
    pixels = FRAMES.reshape(2, 3, 40, 48)[:, :planes]
    options = {"description": _OME.format(z=planes), "metadata": None, "photometric": "minisblack"}
    tifffile.imwrite(path, pixels.reshape(-1, 40, 48), **options)
    return pixels


def hurry(widget):
    """For a test that never looks at the result's pixels."""
    widget.settings.fields["iterations"].value = "5"


def names(viewer):
    return [layer.name for layer in viewer.layers]


def tags(form):
    """Where each value on show came from."""
    shown = {name: row for name, row in form.rows.items() if row.visible and hasattr(row, "tag")}
    return {name: row.tag.text() for name, row in shown.items()}


def report(widget):
    """All that Deblur says of the selected run."""
    verdict = widget.runs
    return "\n".join(
        filter(None, (x.value for x in (verdict.line, verdict.remedy, verdict.details)))
    )


def psfs(widget):
    request = request_of(widget.selection)
    return request.recipe().psf


def choose(menu, text):
    """As a click on that entry would."""
    menu.native.setCurrentIndex(row := menu.native.findText(text, Qt.MatchFlag.MatchContains))
    menu.native.activated.emit(row)


COLOURS = {"DAPI": 460, "GFP": 520, "mCherry": 610}
SPACING = (0.25, 0.1, 0.1)
SHIFTS = np.array([[0, 0, 0], [0.6, 0.8, -0.5], [1.2, -1.0, 1.1]])  # of each colour, in pixels


def write_spots(path, places, sigmas=(1.7, 1.6, 1.6), shape=(16, 48, 48), seed=0):
    """Confocal spots that all three colours have, but which the microscope shifts apart."""
    grid, planes = np.moveaxis(np.indices(shape), 0, -1), []
    for shift in SHIFTS:
        squares = (((grid - place - shift) / sigmas) ** 2 for place in np.array(places))
        planes.append(sum(1500 * np.exp(-each.sum(axis=-1) / 2) for each in squares))
    pixels = 100 + np.random.default_rng(seed).poisson(np.array(planes) + 5).astype(np.uint16)
    lens = {"kind": "confocal", "na": 1.2, "immersion": 1.333, "pinhole": 1}
    channels = tuple(Channel(name, emission=nm, **lens) for name, nm in COLOURS.items())
    finish(save_image(path, Image(pixels, "CZYX", SPACING, channels=channels)))
    return pixels


def write_experiment(folder):
    """Beads, of which one is cut off, and a control and a treatment with two and three spots."""
    (folder / "cells").mkdir()
    beads = [(9, 14, 14), (9.3, 14.5, 48), (8.8, 48, 15.2), (9, 47.6, 47), (9, 31, 1)]
    write_spots(folder / "beads.ome.tif", beads, (1.4, 1.3, 1.3), (20, 64, 64))
    spots = [(7, 12, 14), (8, 34, 30), (7, 14, 36)]
    write_spots(folder / "cells" / "control.ome.tif", spots[:2], seed=1)
    write_spots(folder / "cells" / "treated.ome.tif", spots, seed=2)
    return spots
