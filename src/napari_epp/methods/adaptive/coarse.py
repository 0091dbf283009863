"""The settings of the two levels, from those that describe the image under its whole PSF."""

from dataclasses import dataclass, replace

from napari_epp.methods.settings import Settings


@dataclass(frozen=True)
class LevelTuning:
    dense_share: float = 0.35  # of the iterations, that the detail needs
    sparse_share: float = 0.5  # that each level needs
    coarse_strength: float = 0.5  # of the prior; what it smooths away there, the tiles cannot mend
    bound_rho: float = 0.2  # over the pixels in a bin; a stiffer bound holds the few steps back


def on_coarse_grid(settings: Settings, factor: int, tuning: LevelTuning) -> Settings:
    """The same camera and prior, for means over `factor` × `factor` pixels."""
    z, y, x = settings.aspect or (1, 1, 1)
    steps = settings.sparse_iterations
    return replace(
        settings,
        gain=settings["gain"] / factor**2,
        read_noise=settings["read_noise"] / factor,
        strength=settings["strength"] * factor**2 * tuning.coarse_strength,
        aspect=(z, y * factor, x * factor),
        spot_size=0,
        sparse_iterations=steps and tuning.sparse_share * steps,
        noise_colour=None,
        saturation=None,
        hot_pixels=False,
    )
