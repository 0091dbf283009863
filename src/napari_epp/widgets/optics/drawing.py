"""Show PSFs side by side, in xy and xz, or in yz if they lean."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_epp.common import Array
from napari_epp.psf import Spacing, fwhm, is_sheared, reach

SHOWN_WIDTHS = 4.0  # on each side of the middle


def widths(kernels: Mapping[str, Array], spacing: Spacing) -> str:
    lines = []
    for title, kernel in kernels.items():
        steps, unit = _steps(kernel, spacing)
        sizes = zip("zyx"[-kernel.ndim :], fwhm(kernel) * steps, strict=True)
        figures = ", ".join(f"{axis} {size:.3g}" for axis, size in sizes)
        lines.append(f"FWHM{f', {title}' * bool(title)}: {figures} {unit}")
    return "\n".join(lines)


def draw_psfs(kernels: Mapping[str, Array], spacing: Spacing, figure: Any) -> None:
    """All at one size, and by the square root, which brings out the faint rings and cones."""
    last = list(kernels.values())[-1]
    steps, unit = _steps(last, spacing)
    sides = np.max([kernel.shape for kernel in kernels.values()], axis=0)
    shown = np.minimum(sides / 2, SHOWN_WIDTHS * np.nan_to_num(fwhm(last)) + 1) * steps
    views = [("xy", -2, -1), ("xz", 0, -1)][: last.ndim - 1]
    if last.ndim == 3 and is_sheared(last):  # its widths through the peak would cut it short
        views[1] = "yz", 0, -2
        shown[:2] = np.maximum(shown, np.multiply(reach(last, 0.9), steps))[:2]
    grid = (len(views), len(kernels)) if len(kernels) > 1 else (1, len(views))
    panels = iter(figure.subplots(*grid, squeeze=False).flat)
    for name, axis, across in views:
        for title, kernel in kernels.items():
            axes, view = next(panels), _section(kernel, name)
            height, width = view.shape[0] * steps[axis] / 2, view.shape[1] * steps[across] / 2
            extent = -width, width, height, -height
            axes.imshow(np.zeros((1, 1)), cmap="magma", vmin=0, vmax=1, extent=(-1e4, 1e4) * 2)
            axes.imshow(np.sqrt(np.maximum(view, 0)), cmap="magma", vmin=0, extent=extent)
            axes.set(
                title=f"{title} {name} ({unit})".strip(),
                xlim=(-shown[across], shown[across]),
                ylim=(shown[axis], -shown[axis]),
            )
            ticks = 1 if shown[axis] > 2 * shown[across] else 2  # a slim view has room for one
            axes.locator_params(axis="x", nbins=ticks, min_n_ticks=ticks)


def _section(kernel: Array, name: str) -> Array:
    if kernel.ndim == 2:
        return kernel
    z, y, x = np.unravel_index(kernel.argmax(), kernel.shape)
    return {"xy": kernel[z], "xz": kernel[:, y], "yz": kernel[:, :, x]}[name]


def _steps(kernel: Array, spacing: Spacing) -> tuple[Array, str]:
    if spacing and len(spacing) >= kernel.ndim:
        return np.array(spacing[-kernel.ndim :]), "µm"
    return np.ones(kernel.ndim), "px"
