"""How stored/ was written, with commit 8b3b890 installed. Later code must never rewrite it."""

import contextlib
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage, signal
from typer.testing import CliRunner

from napari_epp import deblur_file, load_recipe, psf, save_recipe
from napari_epp.cli._command import app
from napari_epp.samples import phantom

STORED = Path(__file__).parent / "stored"
PLANE, STACK, STEPS = (48, 56), (12, 32, 36), (0.3, 0.1, 0.1)
WATER = psf.Microscope("widefield", na=1.1, emission=520, immersion=1.33)
OPTICS = "--na 1.1 --immersion 1.33 --emission 520"
MICROSCOPES = {
    "Room 2/63×, <oil>": {
        "kind": "spinning-disk", "na": "1.4", "immersion": "oil", "emission": "520",
        "excitation": "488", "pinhole": "1.5", "pinhole_spacing": "4", "sample_index": "1.47",
        "depth": "6", "z_direction": "shallower",
    },
    "Sheet": {"kind": "light-sheet", "na": "0.8", "emission": "600", "sheet_thickness": "2"},
}  # fmt: skip


def shoot(scene, kernel):
    """A 16-bit camera with a gain of 2, a read noise of 3 and an offset."""
    light = signal.fftconvolve(np.pad(scene, [(n // 2,) for n in kernel.shape]), kernel, "valid")
    rng = np.random.default_rng(0)
    return np.rint(2 * rng.poisson(light.clip(0)) + rng.normal(100, 3, scene.shape)).astype("u2")


def spots(shape, count, photons):
    rng, scene = np.random.default_rng(1), np.zeros(shape)
    places = rng.integers(2, np.subtract(shape, 2), (count, len(shape)))
    scene[tuple(places.T)] = photons * rng.uniform(0.5, 1, count)
    return scene


def save(name, pixels, axes, **metadata):
    metadata |= {"axes": axes, "unit": "um"}
    tifffile.imwrite(name, pixels, imagej=True, resolution=(10, 10), metadata=metadata)


def scenes():
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=PLANE), 4)
    return {
        "dense": 300 + 600.0 * np.digitize(field, np.quantile(field, [0.4, 0.75])),
        "sparse": spots(PLANE, 25, 5000),
        "mixed": 1500 * phantom(PLANE, 1) + spots(PLANE, 12, 3000),
        "stack": spots(STACK, 30, 40_000),
    }


def write_truths():
    """The scenes in the camera's units."""
    truths = {name: (100 + 2 * scene).astype("f4") for name, scene in scenes().items()}
    truths["channels"] = np.stack([truths[name] for name in ("sparse", "mixed", "dense")])
    truths["film"] = np.stack([truths["mixed"], truths["mixed"][::-1]])
    np.savez_compressed(STORED / "truths.npz", **truths)


def write_inputs():
    blur = psf.gaussian(1.5)
    dense, sparse, mixed = (shoot(scenes()[name], blur) for name in ("dense", "sparse", "mixed"))
    for name, plane in {"dense": dense, "sparse": sparse, "mixed": mixed}.items():
        save(f"{name}.tif", plane, "YX")
    save("channels.tif", np.stack([sparse, mixed, dense]), "CYX", Labels=["DAPI", "GFP", "BF"])
    save("film.tif", np.stack([mixed, mixed[::-1]]), "TYX", finterval=2.5)
    save("bead.tif", np.pad(3000 * blur, 8).astype("f4") + 20, "YX")
    aberrated = replace(WATER, spherical=(0.8, 0)).array(STEPS)
    save("stack.tif", shoot(scenes()["stack"], aberrated), "ZYX", spacing=STEPS[0])


def command(line):
    result = CliRunner().invoke(app, ["deblur", *shlex.split(line)])
    assert result.exit_code == 0, result.output


def write_outputs():
    command("dense.tif -o dense.ome.tif --gaussian 1.5")
    command("sparse.tif -o sparse.ome.tif --gaussian 1.5")
    command("mixed.tif -o mixed.ome.tif --gaussian 1.5")
    command("sparse.tif -o softer.ome.tif --gaussian 1.5 --sharpness -6")
    command("sparse.tif -o iterations.ome.tif --gaussian 1.5 --sharpness 4 --iterations 6")
    command("mixed.tif -o measured.ome.tif --psf bead.tif")
    command("dense.tif -o projection.ome.tif --disk 2 --method projection")
    command(f"mixed.tif -o unfitted.ome.tif --microscope widefield {OPTICS}")
    command(
        f"stack.tif -o fitted.ome.tif --microscope widefield {OPTICS} "
        "--save-recipe without_estimates.json"
    )
    command(
        "stack.tif -o depth.ome.zarr --microscope confocal --na 1.4 --immersion oil --emission 520 "
        "--sample-index 1.34 --z-direction shallower --no-fit-psf"
    )
    command("channels.tif -o channels.ome.zarr --na 1.1")
    command("mixed.tif -o estimated.ome.tif --sharpness 1 --save-recipe null_psf.json")
    command("film.tif -o imagej.tif --format imagej --motion 3,30")
    deblur_file("mixed.tif", "array.ome.tif", psf.gaussian((1.2, 1.5)))
    deblur_file("sparse.tif", "both.ome.tif", psf.gaussian(1.5), iterations=6, sparse_iterations=40)


def write_from_napari():
    from napari.components import ViewerModel
    from napari.plugins import _initialize_plugins
    from qtpy.QtCore import QSettings
    from qtpy.QtWidgets import QApplication

    from napari_epp.widgets.deblur.widget import DeblurWidget

    application = QApplication([])
    QSettings.setPath(QSettings.Format.IniFormat, QSettings.Scope.UserScope, str(STORED / "config"))
    _initialize_plugins()
    viewer = ViewerModel()
    viewer.add_image(tifffile.imread("mixed.tif"), name="mixed", scale=(0.1, 0.1), units="um")
    widget = DeblurWidget(viewer)
    application.processEvents()
    widget.psf.fields["sigma"].value = 1.5
    widget.deblur_button.native.click()
    while "mixed restored" not in viewer.layers or widget.tasks.busy:
        application.processEvents()
    viewer.layers["mixed restored"].save("picture.png", plugin="napari-epp")

    for name, values in MICROSCOPES.items():
        widget.psf.reset_button.native.click()
        for field, value in values.items():
            widget.psf.fields[field].value = value
        widget.image.pixel_size.value, widget.psf.microscopes.name.value = "0.065", name
        widget.psf.microscopes.remember_button.native.click()


def write():
    STORED.mkdir()
    with contextlib.chdir(STORED):
        write_inputs()
        write_truths()
        write_outputs()
        write_from_napari()
        for output in (*Path().glob("*.ome.*"), Path("imagej.tif"), Path("picture.png")):
            save_recipe(load_recipe(output), f"{output.name.split('.')[0]}.json")


if __name__ == "__main__":
    write()
