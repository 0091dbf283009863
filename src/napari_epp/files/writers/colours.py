"""The colour that each channel is shown in."""

from napari_epp.images import Image

_USUAL = ("#00FFFF", "#FF00FF", "#FFFF00", "#00FF00", "#FF0000", "#0000FF")
_RGBA = ("#FF0000", "#00FF00", "#0000FF", "#FFFFFF")


def channel_colours(image: Image) -> list[str]:
    """Its own, if it has one. Each of a picture's colours counts as a channel."""
    count, samples = image.size("C"), image.size("S")
    if samples > 1:
        return [_RGBA[n % samples % len(_RGBA)] for n in range(count * samples)]
    usual = _USUAL if count > 1 else ("#FFFFFF",)
    return [image.channel(c).colour or usual[c % len(usual)] for c in range(count)]
