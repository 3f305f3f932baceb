"""Where the reference data are."""

import os
from pathlib import Path

from mtsinfer import InputError


def data_file(name: str) -> Path:
    root = os.environ.get("MTSINFER_REFERENCE_DATA")
    if not root or not Path(root, name).is_file():
        raise InputError(f"Set MTSINFER_REFERENCE_DATA to the folder that holds {name}.")
    return Path(root, name).resolve()
