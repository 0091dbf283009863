"""A zarr store on disk that suits Windows, where a path may have only 260 characters."""

import asyncio
import secrets
from pathlib import Path
from typing import Any

from zarr.storage import LocalStore


class ShortNames(LocalStore):
    """zarr writes each file under a name that is 41 characters longer, and then renames it."""

    async def set(self, key: str, value: Any) -> None:
        self._check_writable()
        await asyncio.to_thread(_write, self.root / key, value.as_numpy_array())

    async def set_if_not_exists(self, key: str, value: Any) -> None:
        if not (self.root / key).exists():
            await self.set(key, value)


def _write(path: Path, content: Any) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"~{secrets.token_hex(3)}")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
