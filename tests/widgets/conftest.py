"""A test gets napari's real window if it uses `window`, and otherwise only the viewer's model.

The model behaves alike, and spares the half second that drawing each layer in software takes.
"""

import gc
import threading

import napari
import pytest
from napari.components import ViewerModel
from napari.plugins import _initialize_plugins
from napari.qt.threading import WorkerBase
from qtpy.QtCore import QEvent, QSettings, QThreadPool
from widget_scenes import report

from napari_epp.common import Progress
from napari_epp.methods.adaptive.method import Adaptive
from napari_epp.widgets import state
from napari_epp.widgets.compare.widget import CompareWidget
from napari_epp.widgets.deblur.widget import DeblurWidget
from napari_epp.widgets.dock import Dock
from napari_epp.widgets.psf import PsfWidget

LAPTOP = 1366, 768


@pytest.fixture(scope="session")
def open_viewers(qapp):
    """Tests share one window, as making it takes longer than most of them do."""
    viewers = []
    yield viewers
    for viewer in viewers:
        viewer.close()
    gc.unfreeze()


@pytest.fixture
def window(open_viewers, qapp, qtbot):
    if not open_viewers:
        open_viewers.append(napari.Viewer())
        open_viewers[0].window.resize(*LAPTOP)
        # To bring back a hidden menu bar, napari looks at every event of every widget in Python.
        qapp.removeEventFilter(open_viewers[0].window._qt_window)
    gc.freeze()  # napari collects garbage each time that it removes a layer
    yield (viewer := open_viewers[0])
    if viewer in napari.Viewer._instances:
        viewer.window.remove_dock_widget("all")
        qtbot.wait(1)
        viewer.layers.clear()
        viewer.dims.ndisplay = 2
        viewer.dims.order = sorted(viewer.dims.order)
        state._OF_VIEWER.pop(viewer, None)
    else:
        open_viewers.clear()


@pytest.fixture
def viewer(request, qtbot, tmp_path_factory, monkeypatch):
    _initialize_plugins()  # as the first real window would
    monkeypatch.setattr("napari_epp.widgets.dock.compile_ahead", lambda: None)
    monkeypatch.setattr("napari.layers.shapes.shapes.warmup_numba_cache", lambda: None)
    names = str(tmp_path_factory.mktemp("settings") / "microscopes.ini")
    monkeypatch.setattr(
        "napari_epp.widgets.optics.form._settings",
        lambda: QSettings(names, QSettings.Format.IniFormat),
    )
    yield request.getfixturevalue("window") if "window" in request.fixturenames else ViewerModel()
    assert QThreadPool.globalInstance().waitForDone(60_000)
    qtbot.waitUntil(lambda: not WorkerBase._worker_set)


@pytest.fixture
def dock(viewer, qapp, monkeypatch):
    """Open one of the plugin's widgets; in the real window, as the menu does."""
    if isinstance(viewer, napari.Viewer):
        yield lambda name: viewer.window.add_plugin_dock_widget("napari-epp", name)[1]
        return
    kinds, opened = {kind.title: kind for kind in (DeblurWidget, PsfWidget, CompareWidget)}, {}

    def open_alone(name):
        if name not in opened:
            opened[name] = widget = kinds[name](viewer)
            widget.native.show()
        return opened[name]

    def open_tab(_, name):
        (widget := open_alone(name)).selection.sync()
        return widget

    monkeypatch.setattr(Dock, "open_tab", open_tab)
    yield open_alone
    for widget in opened.values():
        widget.native.deleteLater()
    qapp.sendPostedEvents(None, QEvent.Type.DeferredDelete)


@pytest.fixture
def settle(qtbot):
    """Wait for a widget's task, and return its message."""

    def wait(widget):
        def is_idle():
            QThreadPool.globalInstance().waitForDone(200 * widget.tasks.busy)  # spares polling
            return not widget.tasks.busy

        qtbot.wait(1)
        qtbot.waitUntil(is_idle, timeout=120_000)
        qtbot.wait(1)
        return widget.tasks.status.value

    return wait


@pytest.fixture
def press(qtbot, settle):
    def click(widget, button):
        qtbot.wait(1)
        assert button.enabled
        button.native.click()
        return settle(widget)

    return click


@pytest.fixture
def widget(dock):
    """Deblur, with the PSF of the test images entered, which adds only the latest result."""
    widget = dock("Deblur")
    widget.psf.fields["sigma"].value = 1.5
    widget.components.value = widget.keep_earlier.value = False
    return widget


@pytest.fixture
def run(widget, press):
    """Press Deblur, and return the error, or else the verdict and its details."""
    return lambda: press(widget, widget.deblur_button) or report(widget)


@pytest.fixture
def enter(dock, qtbot):
    """Fill in fields of Deblur's PSF form, by name."""

    def fill(**values):
        widget = dock("Deblur")
        qtbot.wait(1)
        for name, value in values.items():
            widget.psf.fields[name].value = value

    return fill


@pytest.fixture
def deblurred(viewer, dock, press, enter):
    """Deblur an image without smooth and correction, and return the Compare widget."""

    def run(image, sigma=1.5, method="adaptive", **options):
        viewer.add_image(image, **{"name": "a", "scale": (0.1, 0.1), "units": "um", **options})
        widget = dock("Deblur")
        enter(sigma=sigma)
        widget.settings.method.value, widget.components.value = method, False
        assert press(widget, widget.deblur_button) == ""
        return dock("Compare")

    return run


@pytest.fixture
def endless_solver(monkeypatch):
    """Makes runs go on until they are stopped. Its events tell when one starts and ends."""
    started, ended = threading.Event(), threading.Event()

    def solve(*args):
        started.set()
        try:
            while not ended.wait(0.01):
                yield Progress(0.5, "Deblurring")
        finally:
            ended.set()

    monkeypatch.setattr(Adaptive, "solve", solve)
    yield started, ended
    ended.set()
