"""How stored/ was written, with commit 5922759 installed. Later code must never rewrite it."""

from pathlib import Path

import numpy as np
import tifffile
from scipy import signal

from napari_epp import deblur_file, load_recipe, psf, save_recipe
from napari_epp.cli import main
from napari_epp.samples import phantom

STORED = Path(__file__).parent / "stored"
WATER = {"na": 1.1, "emission": 520, "immersion": 1.33}


def shoot(shape, kernel, seed):
    light = signal.fftconvolve(1500 * phantom(shape, seed), kernel, "same").clip(0)
    rng = np.random.default_rng(seed)
    return np.rint(2 * rng.poisson(light) + rng.normal(100, 3, shape)).astype("u2")


def command(line):
    import contextlib
    import sys

    sys.argv = ["napari-epp", "deblur", *line.split()]
    with contextlib.chdir(STORED), contextlib.suppress(SystemExit):
        main()


def write():
    plane = shoot((64, 72), psf.gaussian(1.5), 1)
    tifffile.imwrite(STORED / "plane.tif", plane)
    tifffile.imwrite(STORED / "bead.tif", np.pad(3000 * psf.gaussian(1.5), 8).astype("f4") + 20)
    channels = np.stack([plane, shoot((64, 72), psf.gaussian(1.5), 2) // 2])
    options = {"imagej": True, "resolution": (10, 10)}
    metadata = {"axes": "CYX", "unit": "um", "Labels": ["DAPI", "GFP"]}
    tifffile.imwrite(STORED / "channels.tif", channels, metadata=metadata, **options)
    stack = shoot((12, 40, 40), psf.widefield(spacing=(0.4, 0.1, 0.1), **WATER), 3)
    metadata = {"axes": "ZYX", "unit": "um", "spacing": 0.4}
    tifffile.imwrite(STORED / "stack.tif", stack, metadata=metadata, **options)

    optics = "--na 1.1 --immersion 1.33 --emission 520"
    command("plane.tif -o gaussian.ome.tif --gaussian 1.5 --sharpness 1")
    command("plane.tif -o measured.ome.tif --psf bead.tif")
    command("plane.tif -o projection.ome.tif --disk 2 --method projection")
    command(f"channels.tif -o confocal.ome.zarr --microscope confocal --pinhole 3 {optics}")
    command(
        f"stack.tif -o widefield.ome.tif --microscope widefield {optics} --sample-index 1.4 "
        "--depth 5 --save-recipe without_estimates.json"
    )
    deblur_file(STORED / "plane.tif", STORED / "array.ome.tif", psf.motion(3, 30))
    for output in STORED.glob("*.ome.*"):
        save_recipe(load_recipe(output), STORED / f"{output.name.split('.')[0]}.json")


def write_truths():
    """The scenes that `write` blurred, in the camera's units."""
    plane, other = (100 + 3000 * phantom((64, 72), seed) for seed in (1, 2))
    stack = 100 + 3000 * phantom((12, 40, 40), 3)
    truths = {"plane": plane, "channels": np.stack([plane, other / 2]), "stack": stack}
    np.savez_compressed(STORED / "truths.npz", **{n: x.astype("f2") for n, x in truths.items()})


if __name__ == "__main__":
    write()
    write_truths()
