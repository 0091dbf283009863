"""The napari widgets. They gather settings and show results, and hold no mathematics."""
