"""A dynamic model's constraints and bounds at its own times, and what they say of the times between."""

from __future__ import annotations

import bisect
import itertools
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_ensemble.dae.clocks import Clock
from pyomo_ensemble.dae.part import Entry, Part
from pyomo_ensemble.dae.reading import Reader, Slot, values_of
from pyomo_ensemble.dae.timeline import Cell, bridged, held
from pyomo_ensemble.tracing.tape import Tape

# Of the random inputs at which two tapes must agree; a rate law is flat at all but the right size.
_MAGNITUDES = np.array([1.0, 1.0, 0.01, 10.0, 400.0, 1e5])
_AGREEMENT = 1e-6
_OF_THE_LARGEST = 1e-7  # value at any time, by which a table that was fitted to samples may be off
_SIZING_TIMES = 65
_FEWEST_FOR_ALL = 4  # equalities at every inner time, but at no end, that count as one of all times


def agree(own: Entry, general: Tape, clock: Clock) -> bool:
    """Just before or just after its time. A factor of zero can move terms from one side to the other."""
    if own.tape == general:
        return True
    assert own.time is not None
    random = np.random.default_rng(0)
    positions = sorted(own.tape.reads | general.reads)
    inputs = {n: _MAGNITUDES * random.uniform(0.5, 1.0, len(_MAGNITUDES)) for n in positions}
    near = [clock.nudged(own.time, side) for side in (-1, 0, 1)]
    inputs[0] = (
        np.append(near, np.linspace(clock.first, clock.last, _SIZING_TIMES))[:, None] + 0 * _MAGNITUDES
    )
    ours, theirs = (values_of(tape, inputs) for tape in (own.tape, general))
    sizes = np.abs(np.nan_to_num([ours, theirs], posinf=0.0, neginf=0.0)).max(axis=(0, 1))
    allowed = _AGREEMENT * sizes[1] + _OF_THE_LARGEST * sizes.max(axis=0)
    with np.errstate(all="ignore"):
        ours, theirs = (np.subtract.reduce(sides[:, : len(near)]) for sides in (ours, theirs))
        gaps = np.array([ours - theirs, ours + theirs][: 1 + (own.kind == "==")])
    is_same = ~(np.abs(gaps) > allowed) & (np.isnan(ours) == np.isnan(theirs))
    return bool(is_same.all(axis=2).any())


def kinds_around(cells: Sequence[Cell], time: float, clock: Clock) -> set[str]:
    """Those that are said on both sides of it."""
    places = (bisect.bisect(cells, clock.nudged(time, side), key=lambda cell: cell.begin) for side in (-1, 1))
    before, after = ({kind for kind, _ in cells[max(place - 1, 0)].form} for place in places)
    return before & after


@dataclass(frozen=True)
class Loop:
    """Entries that say the same of many times. Those that are `left` stay statements of their own times."""

    entries: dict[float, Entry]
    cells: list[Cell]
    left: list[Entry]


def _in_the_present(reader: Reader, entry: Entry, clock: Clock) -> Entry | None:
    """As said of the one time that it reads, beside the start; None if there are several."""
    times = {slot.time for slot in reader.read(entry.tape, "point")}
    if reader.read(entry.tape, "integral"):
        return None
    if entry.time is not None:
        return entry if times <= {clock.first} else None
    time = max(time for time in times if time is not None)
    if not times <= {clock.first, time}:
        return None
    tape = reader.substituted(entry.tape, lambda slot: Slot("now", slot.name) if slot.time == time else None)
    return Entry(entry.name, entry.path, entry.kind, time, tape, entry.sides)


def _group_of(entry: Entry, present: Entry) -> Hashable:
    """An entry that is indexed by time goes by its name, and others by what they read."""
    if entry.time is not None:
        return entry.name, entry.kind
    *blocks, (component, index) = entry.path
    return tuple(blocks), component if index else None, entry.kind, present.tape.reads


def _loop_of_equalities(entries: dict[float, Entry], clock: Clock) -> Loop | None:
    is_whole = clock.inner_nodes <= entries.keys() and len(entries) >= _FEWEST_FOR_ALL
    is_whole |= clock.nodes <= entries.keys() and len(entries) > 1
    return (
        Loop(entries, held({t: {"==": e.tape} for t, e in entries.items()}, clock), []) if is_whole else None
    )


def _loop_of_limits(entries: dict[float, Entry], clock: Clock) -> Loop | None:
    """The entries at which a run of times begins or ends stay, since a control may jump there."""
    pairs = [pair for pair in itertools.pairwise(clock.times) if set(pair) <= entries.keys()]
    if not pairs:
        return None
    sides = Counter(itertools.chain(*pairs))
    sides.update({clock.first, clock.last} & sides.keys())
    by_time = {time: {entry.kind: entry.tape} for time, entry in entries.items()}
    return Loop(entries, bridged(by_time, clock), [e for time, e in entries.items() if sides[time] < 2])


def _from_the_start(reader: Reader, entries: dict[float, Entry], part: Part) -> dict[float, Entry]:
    """Scripts leave out the first time. A limit on what may jump acts on the whole step before the next."""
    clock = part.clock
    second = entries.get(clock.times[1])
    if second is None or clock.first in entries or clock.side > 0:
        return entries
    reads_a_state = any(part.has_derivative(slot.name) for slot in reader.read(second.tape, "now"))
    return entries if reads_a_state else {clock.first: second, **entries}


def loops_among(reader: Reader, entries: Iterable[Entry], part: Part) -> tuple[list[Loop], list[Entry]]:
    """What is said time by time, and the entries that speak of single times."""
    clock = part.clock
    groups: dict[Hashable, dict[float, Entry]] = defaultdict(dict)
    repeats: Counter[Hashable] = Counter()
    single = []
    for entry in entries:
        present = _in_the_present(reader, entry, clock)
        if present is None or present.time is None:
            single.append(entry)
            continue
        group = _group_of(entry, present)
        repeats[group, present.time] += 1
        groups[group, repeats[group, present.time]][present.time] = present
    loops = []
    for by_time in groups.values():
        if next(iter(by_time.values())).kind == "==":
            loop = _loop_of_equalities(by_time, clock)
        else:
            loop = _loop_of_limits(_from_the_start(reader, by_time, part), clock)
        loops += [] if loop is None else [loop]
        single += by_time.values() if loop is None else loop.left
    return loops, single
