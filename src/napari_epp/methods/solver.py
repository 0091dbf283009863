"""What the iterative solvers have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

from napari_epp.common import Progress, Steps


class Solver(ABC):
    """An iteration that can be stepped by hand, or run with progress and a callback."""

    iterations = 0  # that it has taken

    @abstractmethod
    def step(self) -> None:
        """Take one iteration, and count it."""

    def run(self, until: int, callback: Callable[[Self], object] | None = None) -> Steps[None]:
        """Step until it has taken that many iterations. `callback` gets the solver after each."""
        first = self.iterations
        while self.iterations < until:
            self.step()
            if callback is not None:
                callback(self)
            yield Progress((self.iterations - first) / (until - first), "Deblurring")
