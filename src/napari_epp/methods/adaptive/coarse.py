"""The settings of the two levels, from those that describe the image under its whole PSF."""

from dataclasses import dataclass, replace

from napari_epp.methods.settings import Settings


@dataclass(frozen=True)
class LevelTuning:
    """The shares of the iterations that the detail needs once the haze is known."""

    dense_share: float = 0.4
    sparse_share: float = 0.5


def on_coarse_grid(settings: Settings, factor: int) -> Settings:
    """The same camera and prior, for means over `factor` × `factor` pixels."""
    z, y, x = settings.aspect or (1, 1, 1)
    return replace(
        settings,
        gain=settings["gain"] / factor**2,
        read_noise=settings["read_noise"] / factor,
        strength=settings["strength"] * factor**2,
        aspect=(z, y * factor, x * factor),
        spot_size=0,
        noise_colour=None,
        saturation=None,
        hot_pixels=False,
    )
