"""How stored/ was written, with commit 803994e installed. Later code must never rewrite it."""

import contextlib
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage, signal
from typer.testing import CliRunner

from napari_epp import Recipe, Settings, deblur_file, load_recipe, psf, save_recipe
from napari_epp.cli._command import app

STORED = Path(__file__).parent / "stored"
PLANE, WIDE, STACK, STEPS = (64, 66), (112, 112), (8, 64, 64), (0.3, 0.1, 0.1)
GAIN, OFFSET, READ_NOISE = 2, 100, 3
BLUR = psf.gaussian(1.5)
WATER = psf.Microscope("widefield", na=1.1, emission=520, immersion=1.33)
SHEET = replace(WATER, model="light-sheet", sheet_thickness=1, skew=30)
STED = psf.Microscope("sted", na=1.4, immersion=1.515, emission=680, excitation=640, resolution=70)
OPTICS = "--na 1.1 --immersion 1.33 --emission 520"
DENSE_CHOICES = {
    "strength": 0.5, "hessian_share": 0.3, "intensity_power": 0.5, "detail": 60, "brightness": 900,
}  # fmt: skip
SPARSE_CHOICES = {
    "sparsity": 0.8, "spot_size": 0.7, "sparse_iterations": 30, "follow": 0.5, "spot_threshold": 6,
}  # fmt: skip
CAMERA = {"gain": GAIN, "background": OFFSET}
MICROSCOPES = {
    "STED 775": {
        "kind": "sted", "na": "1.4", "immersion": "oil", "emission": "680", "excitation": "640",
        "pinhole": "0.8", "resolution": "70",
    },
    "Lattice": {
        "kind": "light-sheet", "na": "1", "emission": "520", "sheet_thickness": "1", "skew": "-30",
    },
}  # fmt: skip

rng = np.random.default_rng(0)


def regions(shape):
    field = ndimage.gaussian_filter(rng.normal(size=shape), 3)
    steps = 900.0 * np.digitize(field, np.quantile(field, [0.5, 0.8]))
    return ndimage.gaussian_filter(steps, 0.7)


def spots(shape, count, photons, sigma=0.9):
    """With a size, since no method comes much nearer to a point than its blurred image is."""
    scene = np.zeros(shape)
    places = rng.integers(3, np.subtract(shape, 3), (count, len(shape)))
    scene[tuple(places.T)] = photons * rng.uniform(0.5, 1, count)
    return ndimage.gaussian_filter(scene, sigma)


def blurred(scene, kernel):
    """A plane's specimen goes on beyond the border, and a stack holds all of its own."""
    mode = "reflect" if scene.ndim == 2 else "constant"
    padded = np.pad(scene, [(n // 2,) for n in kernel.shape], mode)
    return signal.fftconvolve(padded, kernel, "valid").clip(0)


def shoot(light):
    return GAIN * rng.poisson(light) + rng.normal(OFFSET, READ_NOISE, light.shape)


def write_inputs():
    truths = {}

    def save(name, scene, counts, axes="YX", pixel=0.1, **metadata):
        truths[name] = np.rint(GAIN * scene + OFFSET).astype("u2")
        tifffile.imwrite(
            f"{name}.tif", np.rint(counts).astype("u2"), imagej=True, compression="zlib",
            resolution=(1 / pixel,) * 2, metadata={"axes": axes, "unit": "um", **metadata},
        )  # fmt: skip

    dense, sparse = 300 + regions(PLANE), spots(PLANE, 30, 5000)
    mixed = regions(PLANE) / 2 + spots(PLANE, 15, 5000)
    for name, scene in {"dense": dense, "sparse": sparse, "mixed": mixed}.items():
        save(name, scene, shoot(blurred(scene, BLUR)))

    colours = [replace(WATER, emission=nm).array((0.08, 0.08)) for nm in (461, 509)]
    lights = np.stack([*map(blurred, (sparse, mixed), colours), dense])
    scene, labels = np.stack([sparse, mixed, dense]), ["DAPI", "GFP", "BF"]
    save("channels", scene, shoot(lights), "CYX", 0.08, Labels=labels)
    save("sted", sparse, shoot(blurred(sparse, STED.array((0.02, 0.02)))), pixel=0.02)
    fine = spots(PLANE, 60, 20_000, 0.8)
    save("narrow", fine, shoot(blurred(fine, WATER.array((0.06, 0.06)))), pixel=0.06)

    film = np.stack([np.roll(sparse / 8, t, axis=1) for t in range(5)])
    save("film", film, shoot(np.stack([blurred(one, BLUR) for one in film])), "TYX", finterval=2.5)

    scene = 30 + spots(WIDE, 25, 8000)
    save("filtered", scene, ndimage.gaussian_filter(shoot(blurred(scene, BLUR)), 0.6))
    scene = 100 + spots(WIDE, 40, 30_000, 1.8)
    light = blurred(scene, psf.gaussian(3))
    lines = ndimage.gaussian_filter1d(rng.normal(size=WIDE), 3, axis=1)
    save("scanned", scene, shoot(light) + GAIN * np.sqrt(4 * light) * lines)

    scene = spots(STACK, 40, 30_000)
    for name, optics in {"stack": replace(WATER, spherical=(0.8, 0)), "skewed": SHEET}.items():
        save(name, scene, shoot(blurred(scene, optics.array(STEPS))), "ZYX", spacing=STEPS[0])
    np.savez_compressed("truths.npz", **truths)


def command(line, dtype="uint16"):
    """Most outputs hold integers, to be small."""
    result = CliRunner().invoke(app, ["deblur", *shlex.split(line), "--dtype", dtype])
    assert result.exit_code == 0, result.output


def write_outputs():
    for name in ("dense", "sparse", "mixed"):
        command(f"{name}.tif -o {name}_result.ome.tif --gaussian 1.5", "float32")
    command("dense.tif -o projection.ome.tif --gaussian 1.5 --method projection", "float32")
    command("channels.tif -o channels_result.ome.zarr --na 1.1 --immersion water")
    command("filtered.tif -o noise_colour.ome.zarr --gaussian 1.5")
    command("scanned.tif -o scan_noise.ome.zarr --gaussian 3")
    command(
        "narrow.tif -o width_scale.ome.tif --microscope widefield --na 0.9 --immersion 1.33 "
        "--emission 520"
    )
    command(
        "film.tif -o time_window.tif --format imagej --gaussian 1.5 --time-window 5 "
        "--save-recipe without_estimates.json"
    )
    command("sparse.tif -o already_restored.ome.tif --gaussian 1.5 --already-restored")
    command("sparse.tif -o deblur_again.ome.tif --gaussian 1.5 --deblur-again --sharpness 1")
    sted = "--microscope sted --na 1.4 --immersion oil --emission 680 --excitation 640"
    command(f"sted.tif -o sted_result.ome.tif {sted}")
    command(f"stack.tif -o fitted.ome.zarr --microscope widefield {OPTICS}")
    command(f"skewed.tif -o skew.ome.zarr --skew 30 --sheet-thickness 1 {OPTICS}")
    deblur_file("mixed.tif", "camera.ome.tif", BLUR, dtype="uint16", **CAMERA)
    doubts = {"noise_colour": (0,) * 6, "scan_noise": 1.5, "width_doubt": 0.02}
    deblur_file("mixed.tif", "doubts.ome.tif", BLUR, dtype="uint16", **doubts)


def write_choices():
    """Of the solver's own settings: among a result's estimates, together, and each alone."""
    deblur_file(
        "dense.tif", "chosen_dense.ome.tif", BLUR, dtype="uint16", sharpness=1, **DENSE_CHOICES
    )
    deblur_file(
        "sparse.tif", "chosen_sparse.ome.tif", BLUR, dtype="uint16", **SPARSE_CHOICES, **CAMERA
    )
    choices = DENSE_CHOICES | SPARSE_CHOICES
    recipes = {name: Settings(**{name: value}) for name, value in choices.items()}
    recipes["all"] = Settings(**choices, **CAMERA, p=0.9, iterations=12, hot_pixels=False)
    for name, settings in recipes.items():
        recipe = Recipe(psf=WATER, settings=settings, spacing=(0.06, 0.06), axes="YX")
        save_recipe(recipe, f"chosen_{name}.json")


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

    viewer.add_image(tifffile.imread("skewed.tif"), name="skewed", scale=STEPS, units="um")
    application.processEvents()
    for name, values in MICROSCOPES.items():
        widget.psf.reset_button.native.click()
        for field, value in values.items():
            widget.psf.fields[field].value = value
        widget.psf.microscopes.name.value = name
        widget.psf.microscopes.remember_button.native.click()


def write():
    STORED.mkdir()
    with contextlib.chdir(STORED):
        write_inputs()
        write_outputs()
        write_choices()
        write_from_napari()
        for output in (*Path().glob("*.ome.*"), Path("time_window.tif"), Path("picture.png")):
            save_recipe(load_recipe(output), f"{output.name.split('.')[0]}.json")


if __name__ == "__main__":
    write()
