"""`make demo`: deblur a real microscope image, in napari or, without a display, into files."""

import os
import sys
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import tifffile

from napari_epp import samples
from napari_epp.api import deblur
from napari_epp.common import METADATA_KEY
from napari_epp.stacks import OUTPUTS, Recipe


def write_demo(folder: Path) -> list[Path]:
    ((image, options, _),) = samples.tissue()
    known = options["metadata"][METADATA_KEY]
    result = deblur(image, Recipe(psf=(known["psf"],)), axes=known["axes"])
    folder.mkdir(exist_ok=True)
    images = {"input": image, **{name: getattr(result, name) for name in OUTPUTS}}
    for name, pixels in images.items():
        tifffile.imwrite(folder / f"tissue_{name}.tif", pixels, photometric="rgb")
    both = np.hstack([image, np.full((len(image), 8, 3), 255), result.restored])
    iio.imwrite(folder / "tissue_side_by_side.png", np.rint(both).clip(0, 255).astype(np.uint8))
    return sorted(folder.glob("tissue_*"))


def main() -> None:
    if sys.platform != "linux" or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"):
        from napari_epp.widgets.demo import show

        show("tissue")
    else:
        paths = write_demo(Path("demo-output").absolute())
        print("There is no display, so the result went to:", *paths, sep="\n  ")


if __name__ == "__main__":
    main()
