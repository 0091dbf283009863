"""What deblurring returns."""

from dataclasses import dataclass, field
from typing import Any

from napari_epp.solver.settings import Settings
from napari_epp.stacks.recipe import Recipe


@dataclass(frozen=True, kw_only=True)
class Result:
    """The three layers, in the input's shape and units, with smooth + correction = restored.

    They are NumPy arrays, or dask arrays over a store on disk if they would not fit the budget.
    """

    restored: Any = field(repr=False)
    smooth: Any = field(repr=False)  # what the data determine
    correction: Any = field(repr=False)  # what leans on the prior
    k: int  # the signal subspace's dimension in one plane or volume, averaged over them
    iterations: int
    converged: bool
    seconds: float
    notices: tuple[str, ...]
    recipe: Recipe = field(repr=False)  # with every estimate, so it repeats this result

    @property
    def settings(self) -> Settings:
        """The first channel's settings and estimates. `recipe.settings` has every channel's."""
        return self.recipe.settings[0]
