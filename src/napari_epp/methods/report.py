"""What happened in a solve, in a form that adds up over a run."""

from dataclasses import dataclass

from napari_epp.notices import Kind, Notice

LARGEST_MISFIT = 1.5
UNSEEN = Notice(
    "Regions or planes that hold only NaN or one value were taken as not imaged, and left as they "
    "are.",
    Kind.PIXELS,
)
UNSETTLED = Notice(
    "The result was still changing at the end.",
    Kind.CONVERGENCE,
    remedy="More iterations may help.",
)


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
    has_unseen: bool = False  # regions or planes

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
            self.has_unseen or other.has_unseen,
        )

    @property
    def misfit(self) -> float:
        """The residual's RMS over the noise, which is about 1 if the model explains the image."""
        return float((self.squares / max(self.measured, 1)) ** 0.5)

    @property
    def notices(self) -> tuple[Notice, ...]:
        faults = {
            "NaN or infinite": self.missing,
            "saturated": self.saturated,
            "hot or dead": self.hot,
        }
        notices = [UNSEEN] * self.has_unseen
        if any(faults.values()):
            counts = ", ".join(f"{count:,} {kind}" for kind, count in faults.items() if count)
            notices.append(Notice(f"Pixels left out of the fit: {counts}.", Kind.PIXELS))
        if self.clipped:
            finding = f"{self.clipped:,} pixels were clipped to the integer type's range."
            notices.append(Notice(finding, Kind.OUTPUT))
        if self.misfit > LARGEST_MISFIT:
            finding = (
                f"The result misses the image by {self.misfit:.1f} times the noise, so faint "
                "objects near bright ones are uncertain."
            )
            remedy = "Check that the PSF is this microscope's."
            notices.append(Notice(finding, Kind.MISFIT, "check", remedy))
        if self.zeroed:
            finding = f"{self.zeroed:,} NaN pixels were written as 0, as integers have no NaN."
            notices.append(Notice(finding, Kind.OUTPUT))
        return tuple(notices + [UNSETTLED] * (not self.converged))
