"""The image and its optics in a line, for the widgets that use what Deblur's form edits."""

from napari_epp.errors import InputError
from napari_epp.files import describe_psfs
from napari_epp.widgets.controls import Text, button
from napari_epp.widgets.dock import Dock
from napari_epp.widgets.layers.labels import common_part, shortened
from napari_epp.widgets.layout import Column
from napari_epp.widgets.optics.deferred import shown_psfs
from napari_epp.widgets.optics.precedence import ChannelPsf


class OpticsSummary(Column):
    def __init__(self, dock: Dock) -> None:
        self._subject, self.text = dock.subject, Text()
        self.edit_button = button("Change the optics in Deblur", lambda: dock.open_tab("Deblur"))
        super().__init__(self.text, self.edit_button)
        self._subject.watch(self.refresh)

    def refresh(self) -> None:
        names, psfs = [layer.name for layer in self._subject.layers], shown_psfs(self._subject)
        try:
            models = [psf.model(self._subject.is_volume) for psf in psfs]
            words = describe_psfs((model, "") for model in models if model is not None)
            words = _pending(psfs[models.index(None)]) if None in models else words
        except InputError as error:
            words = str(error).removesuffix(".")
        self.text.say(
            f"Image: {shortened(common_part(names), 40) if names else 'none'}\nPSF: {words}"
        )


def _pending(psf: ChannelPsf) -> str:
    if psf.kind == "gaussian":
        return "Gaussian, estimated from the image"
    return f"measured, from {getattr(psf.entries.get(psf.kind), 'name', f'no {psf.kind} yet')}"
