"""Checks on the names and numbers that users pass."""

from __future__ import annotations

import keyword
import math
import numbers
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import TypeGuard

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numvalue import NumericValue

from pyomo_ensemble.common.errors import ModelError, unknown_name
from pyomo_ensemble.common.types import Bounds, Expression, UserRule


class UnknownName(ModelError, AttributeError):
    """A rule asked for a state, control or parameter that does not exist."""


class Label(str):
    """A name that is not written as an attribute: an entry of a vector, or a component of another model."""


def vectors_in(names: Iterable[str]) -> dict[str, list[str]]:
    """The entries of each vector among these names."""
    found: dict[str, list[str]] = {}
    for name in names:
        vector = name.partition("[")[0]
        if name == f"{vector}[{len(found.get(vector, ()))}]":
            found.setdefault(vector, []).append(name)
    return found


def with_vectors(values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """With each vector as well, whose first axis is its entries."""
    return values | {
        vector: np.array([values[name] for name in entries]) for vector, entries in vectors_in(values).items()
    }


class Namespace:
    """The `x`, `u` or `s` of a rule: values by attribute or by name, in order when iterated."""

    def __init__(self, where: str, kind: str, values: Mapping[str, Expression]) -> None:
        self.__dict__.update(values, __where__=where, __kind__=kind, __values__=dict(values))
        for vector, entries in vectors_in(values).items():
            array = np.empty(len(entries), dtype=object)
            self.__dict__[vector] = array
            for rank, name in enumerate(entries):
                array[rank] = values[name]

    def __getattr__(self, name: str) -> Expression:
        if name.startswith("__"):
            raise AttributeError(name)
        raise UnknownName(unknown_name(self.__where__, self.__kind__, name, self.__values__))

    def __getitem__(self, name: str) -> Expression:
        return self.__dict__[name] if name in self.__dict__ else self.__getattr__(str(name))

    def __contains__(self, name: object) -> bool:
        return name in self.__values__

    def __iter__(self) -> Iterator[Expression]:
        return iter(self.__values__.values())

    def __len__(self) -> int:
        return len(self.__values__)


def _is_attribute_name(name: object) -> bool:
    if not isinstance(name, str):
        return False
    return name.isidentifier() and not keyword.iskeyword(name) and not name.startswith("__")


def names(where: str, given: Iterable[str] | str) -> tuple[str, ...]:
    if isinstance(given, set | frozenset):
        given = sorted(given)
    if not isinstance(given, Iterable):
        raise ModelError(f"{where} is {given!r}. Give a tuple of names, such as ('x', 'y').")
    listed = (given,) if isinstance(given, str) else tuple(given)
    counts = Counter(name for name in listed if isinstance(name, str))
    for name in listed:
        if not (isinstance(name, Label) or _is_attribute_name(name)):
            raise ModelError(f"{where}: {name!r} cannot be written as an attribute. Use a name such as 'Mx'.")
        if counts[name] > 1:
            raise ModelError(f"{where} lists {name!r} twice. Give each its own name.")
    return tuple(name if isinstance(name, Label) else str(name) for name in listed)


def labels(where: str, given: Iterable[object]) -> tuple[str, ...]:
    """As `names`, from other programs' data. One that is no attribute's is read as in `s["k[1]"]`."""
    texts = map(str, given)
    return names(where, [text if _is_attribute_name(text) else Label(text) for text in texts])


def names_or_entries(where: str, given: Iterable[str] | str) -> tuple[str, ...]:
    """As `names`, where a vector's entries may stand among them: c[0], c[1] and T."""
    if not isinstance(given, list | tuple) or not all(isinstance(name, str) for name in given):
        return names(where, given)
    of_vectors = {name for listed in vectors_in(given).values() for name in listed}
    return names(where, [Label(name) if name in of_vectors else name for name in given])


def entries(where: str, given: Iterable[str] | Mapping[str, int]) -> tuple[str, ...]:
    """As `names`, or from sizes by name: {"c": 2, "T": 1} gives c[0], c[1] and T."""
    # Any other mapping, such as a start, gives its keys as any iterable would.
    if not (
        isinstance(given, Mapping)
        and all(isinstance(size, int | np.integer) and size > 0 for size in given.values())
    ):
        return names(where, given)
    sizes = {name: given[name] for name in names(where, list(given))}
    return tuple(
        name if size == 1 else Label(f"{name}[{n}]") for name, size in sizes.items() for n in range(size)
    )


def by_name(
    where: str, kind: str, given: object, known: Iterable[str], pairs: bool = False
) -> dict[str, object]:
    """A dictionary whose keys are all known names. A vector's name stands for each of its entries."""
    allowed = dict.fromkeys(known)
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise ModelError(f"{where} is {given!r}. Give a dictionary with a {kind}'s name as each key.")
    vectors = vectors_in(allowed)
    found = dict[str, object]()
    for name, value in given.items():
        if name in vectors:
            found |= dict(zip(vectors[name], _by_entry(f"{where}: {name}", value, len(vectors[name]), pairs)))
        elif name not in allowed:
            raise ModelError(unknown_name(where, kind, name, allowed))
    return found | {name: value for name, value in given.items() if name not in vectors}


def _is_list(value: object) -> TypeGuard[Collection[object]]:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _by_entry(where: str, value: object, count: int, pairs: bool) -> list[object]:
    """One value for all of a vector's entries, or one for each. If `pairs`, a value is (low, high)."""
    if not _is_list(value) or (
        pairs and not all(isinstance(entry, list | tuple | np.ndarray) for entry in value)
    ):
        return [value] * count
    if len(value) != count:
        raise ModelError(
            f"{where} has {len(value)} values, and the vector {count} entries. Give one for each."
        )
    return list(value)


def is_pyomo(value: object) -> bool:
    return isinstance(value, NumericValue) and not value.is_constant()


def is_function(value: object) -> TypeGuard[UserRule]:
    """Pyomo's values can be called too."""
    return callable(value) and not isinstance(value, NumericValue)


def is_number(value: object) -> TypeGuard[float | np.ndarray]:
    return isinstance(value, numbers.Real) or (isinstance(value, np.ndarray) and value.size == 1)


def number(where: str, value: object) -> float:
    """A finite float."""
    if isinstance(value, NumericValue) and value.is_constant():
        value = pyo.value(value)
    if not is_number(value) or np.iscomplexobj(value):
        shown = f"the changeable {value}" if is_pyomo(value) else repr(value)
        raise ModelError(f"{where} is {shown}. Give a plain real number.")
    result = float(np.asarray(value).item())
    if not math.isfinite(result):
        raise ModelError(f"{where} is {result}. Give a finite number.")
    return result


def amount(where: str, value: object) -> float | Expression:
    """A finite float, or a Pyomo expression as it is."""
    return value if is_pyomo(value) else number(where, value)


def positive(where: str, value: object) -> float | Expression:
    result = amount(where, value)
    now = pyo.value(result, exception=False)
    if now is not None and not now > 0:
        raise ModelError(f"{where} is {now:g}. Give a positive number.")
    return result


def whole(where: str, value: object, least: int = 1) -> int:
    result = number(where, value)
    if result != int(result) or result < least or isinstance(value, bool):
        raise ModelError(f"{where} is {value!r}. Give a whole number of at least {least}.")
    return int(result)


def optional_whole(where: str, value: object, least: int = 1) -> int | None:
    return None if value is None else whole(where, value, least)


def limits(where: str, pair: object) -> Bounds:
    """(low, high), with None for an open side."""
    if (
        not isinstance(pair, tuple | list | np.ndarray)
        or np.ndim(pair if isinstance(pair, np.ndarray) else [0]) != 1
    ):
        raise ModelError(f"{where} is {pair!r}. Give (low, high), with None for an open side.")
    if len(pair) != 2:
        raise ModelError(f"{where} has {len(pair)} values. Give (low, high), with None for an open side.")
    low, high = (
        None if side is None or (is_number(side) and side == infinity) else amount(where, side)
        for side, infinity in zip(pair, (-math.inf, math.inf))
    )
    if low is not None and high is not None and pyo.value(low) > pyo.value(high):
        raise ModelError(
            f"{where} is reversed: {pyo.value(low):g} > {pyo.value(high):g}. Put the low end first."
        )
    return low, high
