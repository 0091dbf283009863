"""What happened in a solve, in a form that adds up over a run."""

from dataclasses import dataclass

LARGEST_MISFIT = 1.5


@dataclass(frozen=True)
class Report:
    k: float = 0.0  # the signal subspace's dimension, or a tile's share of its mean over frames
    iterations: int = 0
    converged: bool = True
    squares: float = 0.0  # of the residual, in units of the noise
    measured: int = 0  # the pixels that those are summed over
    missing: int = 0
    saturated: int = 0
    hot: int = 0
    clipped: int = 0
    zeroed: int = 0  # NaN in an integer type
    remarks: tuple[str, ...] = ()

    def __add__(self, other: "Report") -> "Report":
        return Report(
            self.k + other.k,
            max(self.iterations, other.iterations),
            self.converged and other.converged,
            self.squares + other.squares,
            self.measured + other.measured,
            self.missing + other.missing,
            self.saturated + other.saturated,
            self.hot + other.hot,
            self.clipped + other.clipped,
            self.zeroed + other.zeroed,
            tuple(dict.fromkeys((*self.remarks, *other.remarks))),
        )

    @property
    def misfit(self) -> float:
        """The residual's RMS over the noise, which is about 1 if the model explains the image."""
        return float((self.squares / max(self.measured, 1)) ** 0.5)

    @property
    def notices(self) -> tuple[str, ...]:
        faults = {
            "NaN or infinite": self.missing,
            "saturated": self.saturated,
            "hot or dead": self.hot,
        }
        notices = list(self.remarks)
        if any(faults.values()):
            counts = ", ".join(f"{count:,} {kind}" for kind, count in faults.items() if count)
            notices.append(f"Pixels left out of the fit: {counts}.")
        if self.clipped:
            notices.append(f"{self.clipped:,} pixels were clipped to the integer type's range.")
        if self.misfit > LARGEST_MISFIT:
            notices.append(
                f"The result misses the image by {self.misfit:.1f} times the noise. The PSF is "
                "probably not this microscope's, so faint objects near bright ones are uncertain."
            )
        if self.zeroed:
            notices.append(
                f"{self.zeroed:,} NaN pixels were written as 0, as integers have no NaN."
            )
        if not self.converged:
            notices.append("The result was still changing at the end; more iterations may help.")
        return tuple(notices)
