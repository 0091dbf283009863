"""What a time window gains against the speed of motion, what it keeps, and what it costs."""

import time
from collections.abc import Iterator

import numpy as np
import specimens
from measuring import GAIN, OFFSET, camera, observed, table
from problems import core

from napari_epp import Result, deblur, psf
from napari_epp.common import Array
from napari_epp.samples import flowing

FRAMES, WINDOW, SHAPE = 11, 7, (152, 152)
MIDDLE = np.s_[3:-3]  # the frames with a whole window
SPEEDS = (0, 0.3, 1, 2, 3, 6)  # pixels a frame
PEAK, GLOW = 50, 2  # photons
KERNEL = core(psf.widefield(spacing=(0.065, 0.065), na=1.4, emission=520, immersion=1.515), 12, 12)


def lit(scenes: Array, peak: float = PEAK) -> Array:
    return GLOW + scenes * peak / np.percentile(scenes, 99.9)


def diffusing(speed: float) -> Array:
    rng = np.random.default_rng(1)
    steps = rng.normal(0, speed / np.sqrt(2), (FRAMES, 60, 2))
    paths, light = rng.uniform(0, SHAPE, (60, 2)) + steps.cumsum(axis=0), rng.uniform(1, 3, 60)
    return lit(np.array([specimens.painted(SHAPE, p % SHAPE, light, 0.6) for p in paths]), 3 * PEAK)


def both(scenes: Array) -> tuple[Array, Result, Result]:
    """The truth, and the film restored frame by frame and with the window."""
    light, truth = observed(scenes, KERNEL[None])
    alone, together = (deblur(camera(light), KERNEL, time_window=n) for n in (1, WINDOW))
    return OFFSET + GAIN * truth, alone, together


def gain(scenes: Array) -> str:
    truth, alone, together = both(scenes)
    before, after = (np.linalg.norm((x.restored - truth)[MIDDLE]) for x in (alone, together))
    advice = "*" * ("window" in alone.next_step)
    return f"{20 * np.log10(before / after):+.1f} ({together.frames_used:.1f}){advice}"


def flashes(scene: Array) -> Iterator[list[object]]:
    """The light that they add to their frame and to the next, over what they truly add."""
    places = np.mgrid[28:130:20, 28:130:20].reshape(2, -1).T
    for photons in (50, 100, 200, 1000):
        scenes = np.array([scene] * FRAMES)
        flash = specimens.painted(SHAPE, places, np.ones(len(places)), 0.6)
        scenes[5] += (flash := flash * photons * len(places) / flash.sum())
        near, flash = observed(flash, KERNEL)
        at = near > 0.1 * near.max()
        sums = [x.restored[:, at].sum(axis=1) / GAIN / flash.sum() for x in both(scenes)[1:]]
        alone, together = (own - own[[0, 1, -2, -1]].mean() for own in sums)
        yield [photons, *(f"{share:.2f}" for share in (alone[5], together[5], together[6]))]


def costs(fibres: Array) -> Iterator[list[object]]:
    stack = lit(specimens.fibres((28, 84, 84), np.random.default_rng(2), 0.6))
    for scene, frames, kernel in (
        (fibres, FRAMES, KERNEL),
        (np.pad(fibres, 192, "symmetric"), 16, KERNEL),
        (stack, FRAMES, psf.gaussian((1.3,) * 3)),
    ):
        film, seconds = camera(observed(flowing(scene, frames, 1), kernel[None])[0]), []
        for window in (1, WINDOW) * 2:
            start = time.process_time()
            deblur(film, kernel, time_window=window, threads=1)
            seconds.append(time.process_time() - start)
        alone, together = min(seconds[::2]), min(seconds[1::2])
        size = " × ".join(map(str, film.shape))
        yield [size, f"{alone:.1f}", f"{together:.1f}", f"{together / alone:.1f}"]


def main() -> None:
    rng = np.random.default_rng(0)
    scenes = [lit(draw(SHAPE, rng, 0.6)) for draw in (specimens.fibres, specimens.junctions)]
    rows = (
        [speed, *(gain(flowing(one, FRAMES, speed)) for one in scenes), gain(diffusing(speed))]
        for speed in SPEEDS
    )
    table(["Pixels a frame", "Flowing fibres", "Flowing junctions", "Diffusing spots"], rows)
    table(["Photons", "Frame by frame", "With the window", "In the next frame"], flashes(scenes[1]))
    table(["Film", "Frame by frame (s)", "With the window (s)", "Ratio"], costs(scenes[0]))


if __name__ == "__main__":
    main()
