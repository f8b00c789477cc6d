"""The package's exceptions."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from typing import Any


class EnsembleError(Exception):
    """Base of every error that the package raises on purpose."""


class ModelError(EnsembleError, ValueError):
    """A model or a setting is wrong."""


class PastALimit(ModelError):
    """A problem is larger than is taken."""


class UndefinedError(ModelError):
    """A rule gives no number at the values that a solve starts from."""


class FileFormatError(EnsembleError, ValueError):
    """A file cannot be read as what it should be."""


class SolverError(EnsembleError, RuntimeError):
    """A solver is missing or could not run."""


class InfeasibleError(SolverError):
    """No control was found that meets the constraints. `solution` holds the last attempt."""

    solution: Any = None


def unknown_name(where: str, kind: str, name: object, known: Iterable[str]) -> str:
    """The message for a misspelt name, with the nearest known one."""
    names = list(known)
    if not names:
        return f"{where} has no {kind} {name!r}. There are no {kind}s."
    by_lower = {candidate.lower(): candidate for candidate in names}
    close = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    hint = f"; did you mean {by_lower[close[0]]!r}?" if close else "."
    return f"{where} has no {kind} {name!r}. The {kind}s are {', '.join(names)}{hint}"
