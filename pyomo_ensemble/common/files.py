"""Reading users' text files, and writing files and messages safely."""

from __future__ import annotations

import codecs
import contextlib
import csv
import io
import os
import re
import sys
import time
import uuid
from collections.abc import Iterable, Sequence
from pathlib import Path

from pyomo_ensemble.common.errors import FileFormatError

PathLike = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _replace(source: Path, target: Path) -> None:
    """Windows refuses while a reader or a virus scanner has the target open, which is seldom for long."""
    for pause in (0.05, 0.2, 1.0) if os.name == "nt" else ():
        with contextlib.suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(pause)
    return os.replace(source, target)


def write_atomically(path: PathLike, content: str | bytes) -> Path:
    """Write the whole file or leave what was there."""
    target = Path(path)
    scratch = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with open(scratch, "xb") as stream:
            stream.write(content.encode() if isinstance(content, str) else content)
            stream.flush()
            os.fsync(stream.fileno())
        _replace(scratch, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(target)) from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()
    return target


def refuse_to_replace(path: PathLike, overwrite: bool) -> None:
    """Also refuses a path that cannot be written, before any work is spent on its content."""
    if os.path.isdir(path) or not Path(path).parent.is_dir():
        raise FileNotFoundError(
            f"{path} is a folder, or lies in none that exists. Give a file in an existing folder."
        )
    if not overwrite and os.path.lexists(path):
        raise FileExistsError(f"{path} exists. Choose another name, or pass --force (overwrite=True).")


def say(message: object) -> None:
    """Prints, on a console that may lack some of the characters."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print(str(message).encode(encoding, "replace").decode(encoding), flush=True)


def read_text(path: PathLike, limit: int) -> str:
    return text_and_encoding(path, limit, None)[0]


def text_and_encoding(path: PathLike, limit: int, encoding: str | None) -> tuple[str, str]:
    """A file's text with Unix line ends, whatever encoding it marks. `limit` is in bytes."""
    with open(path, "rb") as stream:
        too_large = os.fstat(stream.fileno()).st_size > limit
        raw = b"" if too_large else stream.read(limit + 1)
    if too_large or len(raw) > limit:
        raise FileFormatError(
            f"{path} is larger than {limit / 2**20:g} MiB, the limit for this kind of file. "
            "Check that it is the right file."
        )
    encoding = encoding or _encoding_of(raw)
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise FileFormatError(f"{path}: {encoding!r} is no encoding. Give one such as 'cp1251'.") from None
    except UnicodeError:
        raise FileFormatError(
            f"{path} is not valid {encoding} text: it is cut off or damaged. Save it again as UTF-8."
        ) from None
    if "\0" in text:
        raise FileFormatError(f"{path} is not a text file. Save it as plain text in UTF-8.")
    return re.sub(r"\r+\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a"), encoding


def _encoding_of(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:4096]
    even = head[0::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    for encoding in ("utf-8", "cp1252"):
        with contextlib.suppress(UnicodeError):
            raw.decode(encoding)
            return encoding
    # Numbers are the same in every legacy code page; only names can come out wrong.
    return "latin-1"


def as_text(cell: str) -> str:
    """On one line, and so that no spreadsheet takes it for a formula."""
    line = " ".join(cell.split())
    return "'" + line if line.startswith(("=", "+", "-", "@")) else line


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    buffer = io.StringIO()
    cells = ([as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    csv.writer(buffer, lineterminator="\n").writerows(cells)
    return buffer.getvalue()
