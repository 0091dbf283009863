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
    RESTORED = "restored"  # the image was so already
    PSF = "psf"  # which one was used, and what was done to it
    PSF_FIT = "psf fit"
    SAMPLING = "sampling"
    PIXELS = "pixels"  # those that were left out or evened out
    PSF_WIDTH = "psf width"  # what the image allows of it
    NOISE = "noise"  # that is correlated
    TIME = "time"  # how time points drew on each other, or could
    SETTINGS = "settings"
    MISFIT = "misfit"
    BORDER = "border"  # it cuts through a bright body
    CONVERGENCE = "convergence"
    OUTPUT = "output"  # how the result was written


class Notice(str):
    """The text is the `finding`, and then the `remedy`: the one step that would help.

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
        """Values for JSON, from which `Notice(**record)` makes it again."""
        names = "finding", "kind", "severity", "remedy", "channels"
        return {name: getattr(self, name) for name in names}

    def replaced(self, **changes: Any) -> Self:
        return type(self)(**{**self.as_record(), **changes})


def gravest(notices: Iterable[str]) -> Notice | None:
    """The one that leads a verdict: by severity, and then by `Kind`. None if they only inform."""

    def rank(notice: Notice) -> tuple[int, int]:
        return -SEVERITIES.index(notice.severity), list(Kind).index(notice.kind)

    doubts = [one for one in notices if isinstance(one, Notice) and one.severity != "good"]
    return min(doubts, key=rank, default=None)


def most_helpful(notices: Iterable[str]) -> Notice | None:
    """The one whose remedy is the next step: the gravest, or else advice for a sound result."""
    known = [one for one in notices if isinstance(one, Notice)]
    return gravest(known) or next((n for n in known if n.kind == Kind.TIME and n.remedy), None)


def verdict_of(notices: Iterable[str]) -> Severity:
    return notice.severity if (notice := gravest(notices)) else "good"
