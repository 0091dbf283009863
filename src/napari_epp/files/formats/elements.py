"""XML as microscopes write it, where any part may be missing or broken."""

from xml.etree.ElementTree import Element, ParseError, fromstring


def parsed(xml: str | bytes | None) -> Element:
    """The root element, which is empty if the text is no XML."""
    try:
        return fromstring(xml or "")
    except (ParseError, ValueError, LookupError):
        return Element("empty")


def child(parent: Element, path: str) -> Element:
    """That element in any namespace, or an empty one."""
    found = parent.find("/".join(f"{{*}}{tag}" for tag in path.split("/")))
    return Element("empty") if found is None else found
