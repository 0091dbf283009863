"""Which code is running."""

import hashlib
from functools import cache
from importlib import metadata
from pathlib import Path


def version() -> str:
    """From the git tag and commit at the time of installing."""
    return metadata.version("napari-epp")


@cache
def code_digest() -> str:
    """It changes with any edit, which the version of an editable install does not."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()
