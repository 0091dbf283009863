"""A matplotlib figure in the viewer's colours."""

from typing import Any

from magicgui.widgets import Container
from napari.utils.theme import get_theme

COLOURS = ("#3b9bd9", "#f08c2e", "#3cb371", "#d957a8", "#a68ae0", "#c9b037")


class Plot(Container):
    """It takes no room, and leaves matplotlib unimported, until something is drawn."""

    def __init__(self, viewer: Any, height: int = 210) -> None:
        super().__init__(labels=False)
        self.margins = (0, 0, 0, 0)
        self._viewer, self._height = viewer, height
        self.figure: Any = None

    def fresh_axes(self, rows: int = 1, columns: int = 1) -> list[Any]:
        from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
        from matplotlib.figure import Figure

        if self.figure is None:
            self.figure = Figure(figsize=(3, 2), layout="constrained")
            canvas = FigureCanvasQTAgg(self.figure)
            canvas.setFixedHeight(self._height)
            self.native.layout().addWidget(canvas)
        self.figure.clear()
        return list(self.figure.subplots(rows, columns, squeeze=False).flat)

    def finish(self) -> None:
        """Style what was drawn, and show it."""
        theme = get_theme(self._viewer.theme)
        paper, ink = theme.background.as_hex(), theme.text.as_hex()
        self.figure.set_facecolor(paper)
        for axes in self.figure.axes:
            axes.set_facecolor(paper)
            axes.tick_params(which="both", colors=ink, labelsize=7)
            axes.spines[:].set_color(ink)
            axes.spines[["top", "right"]].set_visible(False)
            texts = [axes.title, axes.xaxis.label, axes.yaxis.label]
            if lines := [line for line in axes.lines if line.get_gid()]:
                names = [line.get_gid() for line in lines]
                texts += axes.legend(lines, names, frameon=False, fontsize=7).get_texts()
            for text in texts:
                text.set(color=ink, fontsize=8, parse_math=False)  # names may hold dollar signs
        self.figure.canvas.draw_idle()


def curve(axes: Any, x: Any, y: Any, name: str, number: int) -> str:
    """Draw a line that appears in the legend, and return its colour."""
    colour = COLOURS[number % len(COLOURS)]
    axes.plot(x, y, color=colour, linewidth=1.2, gid=name)
    return colour
