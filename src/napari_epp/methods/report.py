"""What happened in a solve, in a form that adds up over a run."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Report:
    k: float = 0.0  # the signal subspace's dimension, or a tile's share of its mean over frames
    iterations: int = 0
    converged: bool = True
    missing: int = 0
    saturated: int = 0
    hot: int = 0
    clipped: int = 0
    remarks: tuple[str, ...] = ()

    def __add__(self, other: "Report") -> "Report":
        return Report(
            self.k + other.k,
            max(self.iterations, other.iterations),
            self.converged and other.converged,
            self.missing + other.missing,
            self.saturated + other.saturated,
            self.hot + other.hot,
            self.clipped + other.clipped,
            tuple(dict.fromkeys((*self.remarks, *other.remarks))),
        )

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
        if not self.converged:
            notices.append("The result was still changing at the end; more iterations may help.")
        return tuple(notices)
