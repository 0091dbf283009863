"""The saved figure is what the viewer shows."""

import re

import imageio.v3 as iio
import numpy as np
import pytest
from numpy.testing import assert_allclose
from widget_scenes import FRAMES, LONG_NAME

from napari_epp.widgets import plot

STACKS = np.stack([FRAMES, 3 * FRAMES[::-1]])
SPACING = (0.3, 0.1, 0.1)


@pytest.fixture
def save(dock, settle, monkeypatch, tmp_path):
    """Save the figure, and return matplotlib's figure and the text beside it."""
    figures, style = [], plot._style
    monkeypatch.setattr(plot, "_style", lambda f, *how: (figures.append(f), style(f, *how)))

    def saved(name="figure.svg"):
        (widget := dock("Compare")).save_figure(tmp_path / name)
        assert settle(widget) == f"Saved {name}, and the methods paragraph in {name}.txt."
        return figures[-1], (tmp_path / f"{name}.txt").read_text("utf-8")

    return saved


@pytest.fixture
def channels(viewer):
    look = {"colormap": ["red", "green"], "contrast_limits": [(200, 1500)] * 2}
    return viewer.add_image(STACKS, channel_axis=0, name=["a", "b"], scale=SPACING, **look)


def picture(figure, pane=0):
    return np.asarray(figure.axes[pane].images[0].get_array(), float)


def shown(values, gamma=1.0):
    return 255 * np.clip((values.astype(float) - 200) / 1300, 0, 1) ** gamma


def test_its_channels_contrast_plane_and_region(window, viewer, dock, channels, save, qtbot):
    dock("Compare")
    qtbot.wait(20)
    viewer.dims.set_current_step(0, 4)
    channels[0].gamma, channels[1].visible = 0.5, False
    viewer.scene.camera.center = (1.95, 2.35)
    viewer.scene.camera.zoom = viewer.canvas.size[0] / 2  # 20 rows
    figure, text = save()
    rows, columns, _ = picture(figure).shape
    assert (rows, columns) == (20, pytest.approx(20 * np.divide(*viewer.canvas.size[::-1]), abs=2))
    part = STACKS[0, 4, 10:30, 24 - columns // 2 : 24 + columns // 2]
    assert_allclose(picture(figure)[..., 0], shown(part, 0.5), atol=1)
    assert not picture(figure)[..., 1:].any()
    assert "xy section at z = 4" in text
    assert "gamma of 0.5" in text


@pytest.mark.parametrize("view", ["3D", "thick", "xz"])
def test_projections_and_side_views(viewer, channels, save, view):
    viewer.dims.order = (1, 0, 2) if view == "xz" else (0, 1, 2)
    viewer.dims.ndisplay = 3 if view == "3D" else 2
    viewer.dims.point, viewer.dims.thickness = (0.6, 0.7, 0), (0.6 * (view == "thick"), 0, 0)
    viewer.reset_view()
    figure, text = save()
    planes, words = {
        "3D": (STACKS.max(axis=1), "xy max projection over z = 0–5"),
        "thick": (STACKS[:, 1:4].mean(axis=1), "xy mean projection over z = 1–3"),
        "xz": (STACKS[:, :, 7], "xz section at y = 7"),
    }[view]
    assert_allclose(picture(figure)[..., :2], np.moveaxis(shown(planes), 0, -1), atol=1)
    assert words in text


def test_lettering_is_text_and_lies_outside_the_pictures(deblurred, save, tmp_path):
    deblurred(FRAMES, scale=SPACING, name=LONG_NAME.format(1)).views.side_by_side()
    figure, text = save("figure.png")
    assert iio.imread(tmp_path / "figure.png").shape[1] > 1800
    figure.draw_without_rendering()
    pictures = [axes.images[0].get_window_extent() for axes in figure.axes]
    for axes in figure.axes:
        bar, (label,) = axes.spines["bottom"], axes.get_xticklabels()
        assert (np.ptp(bar.get_bounds()), label.get_text()) == (pytest.approx(1), "1 µm")
        assert np.ptp(axes.images[0].get_extent()[:2]) == pytest.approx(4.8)
        for part in (axes.title, bar, label, axes.get_legend()):
            assert not part.get_window_extent().count_overlaps(pictures)
    assert re.search(r"napari-epp \d.* adaptive method\..* σ .*1\.5 px", text)
    assert "The sampling was 0.1 × 0.1 × 0.3 µm" in text
    save("figure.svg"), save("figure.pdf")
    assert ">restored</text>" in (tmp_path / "figure.svg").read_text("utf-8")
    assert b"/FontFile2" in (tmp_path / "figure.pdf").read_bytes()  # TrueType, not outlines


def test_the_sections_are_saved_as_they_are_shown(viewer, dock, channels, settle, tmp_path):
    (widget := dock("Compare")).show_sections()
    settle(widget.sections)
    widget.sections.save(tmp_path / "a.svg")
    settle(widget.sections)
    assert all(
        f">{name}</text>" in (tmp_path / "a.svg").read_text("utf-8") for name in ("xz", "yz")
    )
    assert "xz section at y = " in (tmp_path / "a.svg.txt").read_text("utf-8")
