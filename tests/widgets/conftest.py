import threading

import napari
import pytest
from napari.qt.threading import WorkerBase
from qtpy.QtCore import QThreadPool

from napari_epp.common import Progress
from napari_epp.methods.adaptive.method import Adaptive


@pytest.fixture(scope="session")
def open_viewers(qapp):
    """Tests share one window, as making it takes longer than most of them do."""
    viewers = []
    yield viewers
    for viewer in viewers:
        viewer.close()


@pytest.fixture
def viewer(open_viewers, qtbot):
    if not open_viewers:
        open_viewers.append(napari.Viewer())
        open_viewers[0].window.resize(1300, 850)
    yield (viewer := open_viewers[0])
    if viewer in napari.Viewer._instances:
        viewer.window.remove_dock_widget("all")
        qtbot.wait(1)
        viewer.layers.clear()
    else:
        open_viewers.clear()
    assert QThreadPool.globalInstance().waitForDone(60_000)
    qtbot.waitUntil(lambda: not WorkerBase._worker_set)


@pytest.fixture
def dock(viewer):
    """Open one of the plugin's widgets as the menu does."""
    return lambda name: viewer.window.add_plugin_dock_widget("napari-epp", name)[1]


@pytest.fixture
def settle(qtbot):
    """Wait for a widget's task, and return its message."""

    def wait(widget):
        qtbot.wait(1)
        qtbot.waitUntil(lambda: not widget.tasks.busy, timeout=120_000)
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
