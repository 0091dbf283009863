"""The channels that a plan deblurs, and the notices that concern only some of them."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

from napari_epp.images import Channel, Image, Layout
from napari_epp.notices import Notice


def channels_of(image: Image) -> list[Channel]:
    """An entry for each channel that is deblurred, where each colour counts as one."""
    if image.skew:
        own = image.channels or (Channel(),)
        image = replace(
            image, channels=tuple(one.told("the skew", kind="light-sheet") for one in own)
        )
    layout = Layout(tuple(image.data.shape), image.axes, "X")
    if len(image.channels) == layout.channels:
        return list(image.channels)
    axis = image.axes.find("C")
    return [
        image.channel(layout.index(number, 0)[axis] if axis >= 0 else 0)  # type: ignore[arg-type]
        for number in range(layout.channels)
    ]


def by_channel(channels: Sequence[Channel], each: Iterable[Iterable[Notice]]) -> tuple[Notice, ...]:
    """Merge the channels' notices. One that does not apply to all names those that it does."""
    numbers = defaultdict(list)
    for number, notices in enumerate(each):
        for notice in dict.fromkeys(notices):
            numbers[notice].append(number)

    def labelled(notice: Notice, own: list[int]) -> Notice:
        labels = ", ".join(channels[number].label(number) for number in own)
        return notice.replaced(finding=f"In {labels}: {notice.finding}", channels=own)

    return tuple(
        notice if len(own) == len(channels) else labelled(notice, own)
        for notice, own in numbers.items()
    )
