"""An image that has been restored before is left as it is, since its PSF is no longer known."""

from collections.abc import Sequence

from napari_epp.methods import Settings
from napari_epp.notices import Kind, Notice

ANYWAY = "Use the raw image, or ask to deblur it again."


def settle_restored(
    restored_by: str, settings: Sequence[Settings]
) -> tuple[frozenset[int], list[list[Notice]]]:
    """The channels to leave, by the user's word or else by the metadata, and each one's notices."""
    is_left = [
        bool(restored_by) if s.already_restored is None else s.already_restored for s in settings
    ]
    told = Notice(
        "The image was said to be restored already, and was left as it is.", Kind.RESTORED
    )
    notices = [
        [restored_notice(restored_by, own)] if restored_by else [told] * own for own in is_left
    ]
    return frozenset(number for number, own in enumerate(is_left) if own), notices


def restored_notice(restored_by: str, is_left: bool) -> Notice:
    """Without a name in `restored_by`, it was the pixels that told."""
    finding = (
        f"The image has already been restored, by {restored_by}"
        if restored_by
        else "The image has finer detail than this PSF passes and no camera noise, so it seems to "
        "have been restored or filtered already"
    )
    if is_left:
        return Notice(f"{finding}. It was left as it is.", Kind.RESTORED, "check", ANYWAY)
    finding += ". Deblurring it again gives ripples and hollow objects."
    return Notice(finding, Kind.RESTORED, "poor", "Use the raw image.")
