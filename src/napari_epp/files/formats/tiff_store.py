"""tifffile's zarr store, with the byte ranges that it lacks."""

from zarr.abc.store import ByteRequest, RangeByteRequest
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import WrapperStore


class RangedStore(WrapperStore):
    """Serve a range of bytes from a store that gives only whole chunks.

    tifffile presents each decoded strip or tile as an uncompressed chunk. From version 3.5, zarr
    asks for only those rows of such a chunk that it needs, and tifffile refuses that request.
    """

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if not isinstance(byte_range, RangeByteRequest):
            return await super().get(key, prototype, byte_range)
        chunk = await super().get(key, prototype)
        return None if chunk is None else chunk[byte_range.start : byte_range.end]
