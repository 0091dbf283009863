"""Small TIFFs laid out as Micro-Manager and ScanImage write theirs."""

import json
import struct

import numpy as np
import tifffile


def _page(start, plane, note, is_last):
    """Its tags, pixels and metadata, and where the last two are."""
    text = json.dumps(note).encode().ljust(8)
    data = start + 2 + 12 * 9 + 4
    end = data + plane.nbytes + len(text)
    tags = {256: plane.shape[1], 257: plane.shape[0], 258: 16, 259: 1, 262: 1, 273: data}
    tags |= {278: plane.shape[0], 279: plane.nbytes}
    listed = b"".join(struct.pack("<HHII", code, 4, 1, value) for code, value in tags.items())
    listed += struct.pack("<HHII", 51123, 2, len(text), data + plane.nbytes)
    content = struct.pack("<H", 9) + listed + struct.pack("<I", 0 if is_last else end)
    return content + plane.astype("<u2").tobytes() + text, data, len(text)


def write_mm_stack(path, pixels, has_map=True, **summary):
    """`pixels` have the axes TPZCYX. It has no OME-XML, as after a crash."""
    planned = dict(zip(("Frames", "Positions", "Slices", "Channels"), pixels.shape, strict=False))
    text = json.dumps({"MicroManagerVersion": "2", **planned, **summary}).encode()
    places = list(np.ndindex(pixels.shape[:4]))
    first = 40 + len(text) + 8 + 20 * len(places)
    pages, rows = b"", b""
    for t, p, z, c in places:
        note = {"FrameIndex": t, "PositionIndex": p, "SliceIndex": z, "ChannelIndex": c}
        rows += struct.pack("<5I", c, z, t, p, first + len(pages))
        note["PositionName"], is_last = f"well {p}", (t, p, z, c) == places[-1]
        pages += _page(first + len(pages), pixels[t, p, z, c], note, is_last)[0]
    marks = 54773648, (40 + len(text)) * has_map, 483765892, 0, 99384722, 0, 2355492, len(text)
    index = struct.pack("<II", 3453623, len(places)) + rows
    path.write_bytes(b"II*\0" + struct.pack("<9I", first, *marks) + text + index + pages)
    return path


def write_ndtiff(folder, planes, **summary):
    """`planes` has (axes, pixels, further metadata)."""
    folder.mkdir(parents=True, exist_ok=True)
    text, name = json.dumps(summary).encode(), b"a_NDTiffStack.tif"
    content = b"II*\0" + struct.pack("<6I", 28 + len(text), 483729, 3, 3, 2355492, len(text)) + text
    index = b""
    for number, (axes, plane, note) in enumerate(planes, 1):
        page, data, length = _page(
            len(content), plane, {"Axes": axes, **note}, number == len(planes)
        )
        key = json.dumps(axes).encode()
        index += struct.pack(f"<I{len(key)}sI{len(name)}s", len(key), key, len(name), name)
        index += struct.pack("<8I", data, *plane.shape[::-1], 1, 0, data + plane.nbytes, length, 0)
        content += page
    (folder / name.decode()).write_bytes(content)
    (folder / "NDTiff.index").write_bytes(index)
    return folder


def write_scanimage(path, pages, first_frame=1, **settings):
    """A setting's name has _ for its dot."""
    settings = {"VERSION_MAJOR": 2020, "hChannels_channelSave": 1, **settings}
    header = "\n".join(f"SI.{name.replace('_', '.')} = {value}" for name, value in settings.items())
    options = {"resolution": (2e4, 2e4), "resolutionunit": 3, "software": header, "metadata": None}
    with tifffile.TiffWriter(path, bigtiff=True) as tiff:
        for page in pages.reshape(-1, *pages.shape[-2:]):
            tiff.write(page, description=f"frameNumberAcquisition = {first_frame}", **options)
    return path
