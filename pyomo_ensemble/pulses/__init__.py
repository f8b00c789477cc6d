"""RF pulses in laboratory units: specifications, shape files and their scores."""

from __future__ import annotations

import importlib
from typing import Any

_MODULE_OF = {
    "Shape": "shape",
    "Specification": "specification",
    "Units": "units",
    "export": "exporting",
    "profile": "scoring",
    "read_shape": "formats",
}
__all__ = list(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
