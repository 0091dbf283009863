"""What deblurring returns."""

from dataclasses import dataclass, field
from typing import Any

from napari_epp.methods import Settings, method_of
from napari_epp.notices import Severity, most_helpful, verdict_of
from napari_epp.plans import Recipe


@dataclass(frozen=True, kw_only=True)
class Result:
    """The outputs, in the input's shape and units, with smooth + correction = restored.

    They are NumPy arrays, or dask arrays over a store on disk if they would not fit the budget.

    Attributes
    ----------
    restored : array
        The deblurred image.
    smooth, correction : array
        Its part that the data determine, and its part that leans on the prior.
    uncertainty : array or None
        How much each pixel would change if the image were taken again, if that was asked for.
    residual : array or None
        The image minus the re-blurred result, in units of the noise. Only the widgets ask for it.
    psf : array
        The first channel's PSF as it was used, at mid depth.
    misfit : float
        The residual's RMS over the noise: about 1 if PSF and result explain the image.
    widest_psf : float
        At most 1: the factor by which the PSF that was used would have to be narrowed, to be as
        wide as the image allows.
    frames_used : float
        How many time points each pixel is worth on average, which is at most `time_window`.
    k : int
        The signal subspace's dimension in one plane or volume, averaged over them.
    iterations : int
        The most that any part took.
    converged : bool
        Whether all parts had settled.
    seconds : float
        The time that it took.
    notices : tuple of str
        What was assumed, changed or left out.
    recipe : Recipe
        The PSF and every channel's settings and estimates, which repeat this result.

    Examples
    --------
    >>> import numpy as np
    >>> from napari_epp import deblur, psf
    >>> result = deblur(np.random.default_rng(0).poisson(50, (32, 32)), psf.gaussian(1))
    >>> np.allclose(result.smooth + result.correction, result.restored)
    True
    """

    restored: Any = field(repr=False)
    smooth: Any = field(repr=False)
    correction: Any = field(repr=False)
    uncertainty: Any = field(default=None, repr=False)
    residual: Any = field(default=None, repr=False)
    psf: Any = field(default=None, repr=False)
    misfit: float = 0.0
    widest_psf: float = 1.0
    frames_used: float = 1.0
    k: int
    iterations: int
    converged: bool
    seconds: float
    notices: tuple[str, ...]
    recipe: Recipe = field(repr=False)

    @property
    def verdict(self) -> Severity:
        """It is "good", "check" if it needs a look before measuring, or "poor" if it misleads."""
        return verdict_of(self.notices)

    @property
    def next_step(self) -> str:
        """What would help most, if anything. A good result may still gain from a time window."""
        return notice.remedy if (notice := most_helpful(self.notices)) else ""

    @property
    def choice(self) -> str:
        """What was measured in each channel, in words."""
        said = [method_of(settings).describe(settings) for settings in self.recipe.settings]
        if len(set(said)) == 1:
            return said[0]
        return " ".join(f"Channel {number}: {one}" for number, one in enumerate(said) if one)

    @property
    def settings(self) -> Settings:
        """The first channel's settings and estimates. `recipe.settings` has every channel's."""
        return self.recipe.settings[0]
