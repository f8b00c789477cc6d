"""Maps in NumPy's own files."""

from __future__ import annotations

import os
import zipfile
import zlib

import numpy as np

from pyomo_ensemble.common.errors import FileFormatError
from pyomo_ensemble.common.files import PathLike
from pyomo_ensemble.common.types import Json

_ARRAY = b"\x93NUMPY"
_ARCHIVE = b"PK\x03\x04"


def _require_within(path: PathLike, size: int, limit: int) -> None:
    if size > limit:
        raise FileFormatError(
            f"{path} holds more than {limit / 2**20:g} MiB, the limit for a table. Save a part of the map."
        )


def _archive(path: PathLike, limit: int) -> Json | np.ndarray:
    with zipfile.ZipFile(path) as archive:
        entries = archive.infolist()
    if not all(entry.filename.endswith(".npy") for entry in entries):
        raise FileFormatError(f"{path} is a workbook or another archive, and not NumPy's. Save it as CSV.")
    _require_within(path, sum(entry.file_size for entry in entries), limit)
    with np.load(path, allow_pickle=False) as arrays:
        return arrays["arr_0"] if list(arrays) == ["arr_0"] else dict(arrays)


def saved_arrays(path: PathLike, limit: int) -> Json | np.ndarray | None:
    """What a .npy or .npz file holds; None for any other file. `limit` is in bytes."""
    with open(path, "rb") as stream:
        mark = stream.read(len(_ARRAY))
    try:
        if mark == _ARRAY:
            _require_within(path, os.path.getsize(path), limit)
            return np.load(path, allow_pickle=False)
        return _archive(path, limit) if mark.startswith(_ARCHIVE) else None
    except FileFormatError:
        raise
    except (ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise FileFormatError(
            f"{path} is a NumPy file that is cut off, or holds Python objects ({error}). Save arrays of "
            "numbers again, as in np.savez(path, eps=array)."
        ) from None
