"""What a run tells its user: a sentence to callers, and a record to the code that shows it."""

from collections.abc import Iterable
from enum import StrEnum
from typing import Any, Literal, Self, TypeAlias

# "good" only informs, "check" asks for a look at the result, and "poor" says not to rely on it.
Severity: TypeAlias = Literal["good", "check", "poor"]
SEVERITIES: tuple[Severity, ...] = ("good", "check", "poor")


class Kind(StrEnum):
    """What a notice is about. Code tells notices apart by this, and never by their words.

    Causes come before their symptoms.
    """

    FILE = "file"  # how the input was read
    AXES = "axes"
    PIXEL_SIZE = "pixel size"
    OPTICS = "optics"  # a value that was assumed, or overridden
    RESTORED = "restored"  # the image had been restored before
    PSF = "psf"  # which one was used, and what was done to it
    PSF_FIT = "psf fit"
    SAMPLING = "sampling"
    PIXELS = "pixels"  # those that were left out, or corrected for flicker
    PSF_WIDTH = "psf width"  # against the finest detail in the image
    NOISE = "noise"  # that is correlated
    TIME = "time"  # how time points drew on each other, or could
    SETTINGS = "settings"
    MISFIT = "misfit"
    BORDER = "border"  # it cuts through a bright body
    CONVERGENCE = "convergence"  # only in stored outputs
    OUTPUT = "output"  # how the result was written


class Notice(str):
    """A sentence for the user: the `finding`, and then the `remedy`, a step that would help.

    `channels` holds the numbers of those that it applies to, and is empty for the whole image.

    Examples
    --------
    >>> notice = Notice("The PSF is too wide.", Kind.PSF, "poor", remedy="Try a narrower one.")
    >>> notice, notice.severity
    ('The PSF is too wide. Try a narrower one.', 'poor')
    """

    finding: str
    kind: Kind
    severity: Severity
    remedy: str
    channels: tuple[int, ...]

    def __new__(
        cls,
        finding: str,
        kind: Kind | str,
        severity: Severity = "good",
        remedy: str = "",
        channels: Iterable[int] = (),
    ) -> Self:
        self = super().__new__(cls, f"{finding} {remedy}".strip())
        self.finding, self.kind, self.severity = finding, Kind(kind), severity
        self.remedy, self.channels = remedy, tuple(channels)
        return self

    def __reduce__(self) -> tuple[type[Self], tuple[Any, ...]]:
        return type(self), tuple(self.as_record().values())

    def as_record(self) -> dict[str, Any]:
        """Return values for JSON, from which `Notice(**record)` makes the notice again."""
        names = "finding", "kind", "severity", "remedy", "channels"
        return {name: getattr(self, name) for name in names}

    def replaced(self, **changes: Any) -> Self:
        return type(self)(**{**self.as_record(), **changes})


def gravest(notices: Iterable[str]) -> Notice | None:
    """Return the warning that decides the verdict, by severity and then `Kind`, if there is one."""

    def rank(notice: Notice) -> tuple[int, int]:
        return -SEVERITIES.index(notice.severity), list(Kind).index(notice.kind)

    warnings = [
        notice for notice in notices if isinstance(notice, Notice) and notice.severity != "good"
    ]
    return min(warnings, key=rank, default=None)


def most_helpful(notices: Iterable[str]) -> Notice | None:
    """Return the notice whose remedy is the next step: the gravest, or else advice on time."""
    known = [notice for notice in notices if isinstance(notice, Notice)]
    return gravest(known) or next((n for n in known if n.kind == Kind.TIME and n.remedy), None)


def verdict_of(notices: Iterable[str]) -> Severity:
    return notice.severity if (notice := gravest(notices)) else "good"


class Notices(tuple[str, ...]):
    """A run's notices, with the verdict that follows from them."""

    @property
    def verdict(self) -> Severity:
        return verdict_of(self)

    @property
    def next_step(self) -> str:
        return notice.remedy if (notice := most_helpful(self)) else ""
