"""Small files in the formats that no library writes, and OME sets."""

import struct
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile
import zarr


def ramp(*shape, start=0):
    """Pixels that each say where they belong."""
    return (np.arange(np.prod(shape)).reshape(shape) % 50_000 + start).astype("u2")


def ome_image(number, planes, channels=("",), z=1, t=1, side=24):
    described = "".join(f"<Channel {one}/>" for one in channels)
    return (
        f'<Image ID="Image:{number}" Name="image {number}"><Pixels DimensionOrder="XYZCT" '
        f'Type="uint16" SizeX="{side}" SizeY="{side}" SizeZ="{z}" SizeC="{len(channels)}" '
        f'SizeT="{t}" PhysicalSizeX="0.{number + 1}">{described}{planes}</Pixels></Image>'
    )


def planes_in(name, count=1, place="", run=0):
    reference = f'<UUID FileName="{name}">urn:uuid:{run}-{name}</UUID>'
    return f'<TiffData PlaneCount="{count}" {place}>{reference}</TiffData>'


def ome_xml(body, name=None, run=0):
    uuid = f' UUID="urn:uuid:{run}-{name}"' if name else ""
    schema = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    return f'<?xml version="1.0" encoding="UTF-8"?><OME xmlns="{schema}"{uuid}>{body}</OME>'


def write_ome(path, pixels, body, run=0, has_uuid=True, **options):
    description = ome_xml(body, path.name if has_uuid else None, run).encode()
    options |= {"metadata": None, "ome": False, "photometric": "minisblack"}
    tifffile.imwrite(path, pixels, description=description, **options)
    return path


def write_channel_set(folder, run=0):
    """One image whose two channels lie in c0.ome.tif and c1.ome.tif."""
    blocks = "".join(planes_in(f"c{c}.ome.tif", 2, f'FirstC="{c}"', run) for c in (0, 1))
    body = ome_image(0, blocks, ('Name="DAPI"', 'Name="GFP"'), z=2)
    pixels = ramp(2, 2, 24, 24, start=run)
    return pixels, [write_ome(folder / f"c{c}.ome.tif", pixels[c], body, run) for c in (0, 1)]


def write_position_set(folder, **options):
    """Two images, each in a file that describes both."""
    body = "".join(ome_image(n, planes_in(f"pos{n}.ome.tif")) for n in (0, 1))
    pixels = ramp(2, 24, 24)
    paths = [write_ome(folder / f"pos{n}.ome.tif", pixels[n], body, **options) for n in (0, 1)]
    return pixels, paths


def write_czi(path, blocks, xml, zstd=False):
    """Each block is (uint16 plane, its start on each axis) and, in a pyramid, how it is shrunk."""

    def segment(name, content):
        return struct.pack("<16sqq", name, len(content), len(content)) + content

    body, entries, header_size = b"", [], 32 + 512
    for plane, starts, *shrink in blocks:
        factor, stored = (*shrink, 1)[0], dict(zip("YX", plane.shape, strict=True))
        axes = b"".join(
            struct.pack(
                "<4siifi", a.encode(), starts.get(a, 0), stored[a] * factor if a in "YX" else 1,
                0, stored.get(a, 1),
            )
            for a in "XYZCTSM"
        )  # fmt: skip
        place = header_size + len(body)
        entry = struct.pack("<2siqiiB5xi", b"DV", 1, place, 0, 6 * zstd, factor > 1, 7) + axes
        data = plane.astype("<u2").tobytes()
        if zstd:
            data = b"\3\1\1" + imagecodecs.zstd_encode(data[::2] + data[1::2])
        sizes = struct.pack("<iiq", 0, 0, len(data))
        body += segment(b"ZISRAWSUBBLOCK", sizes + entry.ljust(240, b"\0") + data)
        entries.append(entry)
    text = xml.encode()
    metadata = segment(b"ZISRAWMETADATA", struct.pack("<ii248x", len(text), 0) + text)
    directory = segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(entries)) + b"".join(entries))
    end = header_size + len(body)
    header = struct.pack("<ii8x32xiqqiq", 1, 0, 0, end + len(metadata), end, 0, 0).ljust(512, b"\0")
    Path(path).write_bytes(segment(b"ZISRAWFILE", header) + body + metadata + directory)
    return path


def lif_element(name, axes, shape, settings=""):
    """The description of uint16 pixels with those axes, at steps of 0.1 µm, 0.3 µm in z and 2 s."""
    strides = dict(zip(axes, 2 * np.cumprod([1, *shape[:0:-1]])[::-1], strict=True))
    sizes = dict(zip(axes, shape, strict=True))
    channels = "".join(
        '<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" NameOfMeasuredQuantity="" '
        f'Min="0" Max="1" Unit="" LUTName="{("Green", "Red", "Gray")[c]}" IsLUTInverted="0" '
        f'BytesInc="{c * strides.get("C", 0)}" BitInc="0"/>'
        for c in range(sizes.get("C", 1))
    )
    steps = {"X": (1, 1e-7), "Y": (2, 1e-7), "Z": (3, -3e-7), "T": (4, 2), "M": (10, 1)}
    dimensions = "".join(
        f'<DimensionDescription DimID="{steps[a][0]}" NumberOfElements="{n}" Origin="0" '
        f'Length="{steps[a][1] * (n - 1)}" Unit="{"s" if a == "T" else "m"}" BitInc="0" '
        f'BytesInc="{strides[a]}"/>'
        for a, n in sizes.items()
        if a != "C"
    )
    return (
        f'<Element Name="{name}" UniqueID="{name}"><Data><Image><ImageDescription><Channels>'
        f"{channels}</Channels><Dimensions>{dimensions}</Dimensions></ImageDescription>"
        f'<Attachment Name="HardwareSetting">{settings}</Attachment></Image></Data>'
        f'<Memory Size="{2 * np.prod(shape)}" MemoryBlockID="MemBlock_{name}"/></Element>'
    )


def write_lif(path, images, settings=""):
    """`images` gives (axes, pixels) by name."""
    elements = "".join(lif_element(n, axes, x.shape, settings) for n, (axes, x) in images.items())
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Data><Experiment/></Data>'
        f"<Children>{elements}</Children></Element></LMSDataContainerHeader>"
    )
    content = struct.pack("<iiBi", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    for name, (_, pixels) in images.items():
        label = f"MemBlock_{name}"
        head = struct.pack(
            "<iiBqBi", 0x70, 2 * len(label) + 14, 0x2A, pixels.nbytes, 0x2A, len(label)
        )
        content += head + label.encode("utf-16-le") + pixels.astype("<u2").tobytes()
    Path(path).write_bytes(content)
    return path


def write_plate(path, planes):
    """Two wells of two fields, whose place and size are given in two steps."""

    def described(name, **ome):
        return zarr.create_group(path / name, attributes={"ome": {"version": "0.5", **ome}})

    described("", plate={"wells": [{"path": "A/1"}, {"path": "B/2"}]})
    for well, fields in zip(("A/1", "B/2"), (planes[:2], planes[2:]), strict=True):
        described(well, well={"images": [{"path": "0"}, {"path": "1"}]})
        for number, plane in enumerate(fields):
            own = [{"scale": [0.1, 0.1]}, {"translation": [1200, 3400]}]
            multiscale = {
                "axes": [{"name": a, "type": "space", "unit": "micrometer"} for a in "yx"],
                "datasets": [{"path": "0", "coordinateTransformations": own}],
                "coordinateTransformations": [{"scale": [2, 2]}, {"translation": [0, 2]}],
            }
            described(f"{well}/{number}", multiscales=[multiscale]).create_array("0", data=plane)
    return path
