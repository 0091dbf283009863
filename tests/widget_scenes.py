"""Small images and files that the widgets' tests share."""

import numpy as np
import tifffile
from qtpy.QtCore import Qt
from scenes import brightfield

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
