"""Runs a dynamic model's rules at times of our choosing."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import pyomo.environ as pyo
from pyomo.dae import DerivativeVar

from pyomo_ensemble.blocks.deferred import private
from pyomo_ensemble.common.types import Block, Component, Expression, Index
from pyomo_ensemble.dae.clocks import Clock
from pyomo_ensemble.dae.instants import Probe, Sampled, Timed
from pyomo_ensemble.dae.parameters import as_row
from pyomo_ensemble.dae.places import Address, Place
from pyomo_ensemble.dae.reading import BOUNDS, Reader, sides_by_kind, sides_of_row
from pyomo_ensemble.dae.timeline import (
    FINE_SAMPLES,
    Cell,
    Rule,
    Said,
    by_branches,
    by_samples,
    without_instants,
)

Time = float | Timed
Sides = dict[str, list[Expression]]  # by kind
# Shares of the time that no round number falls on. The first stands in for any; the rest test what is learnt.
_NEW_TIMES = (0.4142135623, 0.2360679774, 0.7320508075)
_ALL_SAMPLES = 4 * FINE_SAMPLES  # of all rules together, which takes about ten seconds
_FEWEST_SAMPLES = 300
_SCRATCH = "_at_any_time"


@dataclass(frozen=True)
class Family:
    """A constraint, a variable's bounds or an integrand, with all its indices given but the time."""

    name: str
    path: Address
    sides: Callable[[Time], Sides]


def sides_of_entry(entry: Component) -> Sides:
    if entry.is_variable_type():
        return sides_by_kind(entry.lower, entry, entry.upper, False)
    return sides_of_row(entry)


def name_of(entry: Component, place: Place) -> str:
    return BOUNDS + place.name if entry.is_variable_type() else str(place.name)


class Prober:
    """For one clock of a copy of the user's model, to which it adds three times."""

    def __init__(self, reader: Reader, clock: Clock) -> None:
        self.reader = reader
        self.places = reader.places
        self.clock = clock
        stand_in, *self.witness_times = (clock.first + share * clock.length for share in _NEW_TIMES)
        self.probe = Probe(stand_in)
        self.new_times = (stand_in, *self.witness_times)
        self.coarse: dict[str, int] = {}  # the number of samples of each rule that had too few
        for time in self.new_times:
            clock.set.add(time)

    def over_time(self, *kinds: type) -> list[Component]:
        """Pyomo keeps the bounds of a variable on a block that is deactivated."""
        components = self.places.model.component_objects(kinds, active=None if pyo.Var in kinds else True)
        own = (c for c in components if not c.is_reference())
        return [c for c in own if (axis := self.places.axis_of_time(c)) and axis[1] is self.clock]

    def add_entries(self) -> None:
        """At the new times. One whose rule fails there is missed only if something reads it."""
        for kinds in ((pyo.Var, DerivativeVar), (pyo.Block,), (pyo.Var, DerivativeVar), (pyo.Expression,)):
            for component in self.over_time(*kinds):
                for index in (n for t in self.new_times for n in self.places.indices_at(component, t)):
                    with suppress(Exception):
                        component[index]

    def _key(self, time: Time) -> float:
        """The model's time that an index of this time finds."""
        return self.probe.stand_in if isinstance(time, Timed | Sampled) else time

    def _by_rule(self, rows: Component, index: Index, time: Time) -> Sides:
        rule = private.rule_of(rows)
        assert rule is not None
        row = as_row(rule(rows.parent_block(), self.places.at_time(rows, index, time)))
        return {} if row is None else sides_of_row(row)

    def _bounds(self, variable: Component, index: Index, time: Time) -> Sides:
        entry = variable[self.places.at_time(variable, index, self._key(time))]
        if (rule := private.rule_of_bounds(variable)) is not None:
            entry.bounds = rule(variable.parent_block(), self.places.at_time(variable, index, time))
        return sides_of_entry(entry)

    def _entries_in(self, block: Block) -> dict[str, Component]:
        entries = block.component_data_objects((pyo.Constraint, pyo.Var, DerivativeVar), active=True)
        places = ((entry, self.places(entry)) for entry in entries)
        path = self.places(block).path
        return {name_of(entry, place): entry for entry, place in places if place.path[: len(path)] == path}

    def _built_anew(self, blocks: Component, index: Index, time: Time) -> dict[str, Component]:
        """The entries of a block whose rule is run for this time."""
        rule = private.rule_of(blocks)
        assert rule is not None
        parent = blocks.parent_block()
        parent.del_component(_SCRATCH)
        parent.add_component(_SCRATCH, scratch := pyo.Block())
        self.places.assign(scratch, self.places.at(blocks, index))
        built = rule(scratch, self.places.at_time(blocks, index, time))
        if hasattr(built, "component_objects") and built is not scratch:
            scratch.transfer_attributes_from(built)
        return self._entries_in(scratch)

    def _block_reads_time(self, blocks: Component, index: Index) -> bool:
        self.probe.begin(self.probe.stand_in)
        with suppress(Exception):  # IDAES's rules need their own kind of block, and ignore the index
            for entry in self._built_anew(blocks, index, Timed(self.probe)).values():
                self.said(sides_of_entry(entry), Timed(self.probe))
        blocks.parent_block().del_component(_SCRATCH)
        return self.probe.is_used

    def _families_in(self, blocks: Component, index: Index) -> Iterator[Family]:
        """Of one block over time."""
        reads_time = private.rule_of(blocks) is not None and self._block_reads_time(blocks, index)
        indices = {t: self.places.at_time(blocks, index, t) for t in (*self.new_times, *self.clock.edges)}
        by_time = {t: self._entries_in(blocks[indices[t]]) for t in self.new_times if indices[t] in blocks}

        def sides(name: str, time: Time) -> Sides:
            is_probe = isinstance(time, Timed | Sampled)
            entries = (
                self._built_anew(blocks, index, time) if reads_time and is_probe else by_time[self._key(time)]
            )
            return sides_of_entry(entries[name]) if name in entries else {}

        known = {name: entry for entries in by_time.values() for name, entry in entries.items()}
        for own in (own for own in indices.values() if reads_time and own in blocks):
            known |= self._entries_in(blocks[own])
        for name, entry in known.items():
            yield Family(name, self.places(entry).path, partial(sides, name))

    def constraints(self) -> list[Family]:
        """Each is run, since IDAES builds a property and its constraints only when it is read."""
        families = []
        for rows in self.over_time(pyo.Constraint):
            for index in self.places.indices_at(rows, self.probe.stand_in) if private.rule_of(rows) else ():
                place = self.places.at(rows, index)
                families.append(Family(str(place.name), place.path, partial(self._by_rule, rows, index)))
                for time in self.new_times:
                    with suppress(Exception):
                        families[-1].sides(time)
        return families

    def bounds_and_blocks(self) -> Iterator[Family]:
        for variable in self.over_time(pyo.Var, DerivativeVar):
            for index in self.places.indices_at(variable, self.probe.stand_in):
                place = self.places.at(variable, index)
                yield Family(BOUNDS + place.name, place.path, partial(self._bounds, variable, index))
        for blocks in self.over_time(pyo.Block):
            for index in self.places.indices_at(blocks, self.probe.stand_in):
                yield from self._families_in(blocks, index)

    def said(self, sides: Sides, time: Time) -> Said:
        return {kind: self.reader.tape(pair, self._key(time), time) for kind, pair in sides.items()}

    def rule_of(self, family: Family) -> Rule:
        return lambda time: self.said(family.sides(time), time)

    def follow(self, rules: Collection[tuple[str, Rule]]) -> dict[str, list[Cell] | Exception]:
        """Each rule's cells, or why it cannot be run between the model's own times."""
        found: dict[str, list[Cell] | Exception] = {}
        for name, rule in rules:
            try:
                rule(self.witness_times[0])
            except Exception as error:
                found[name] = error
                continue
            if (cells := by_branches(name, rule, self.probe, self.clock)) is not None:
                found[name] = cells
        opaque = [(name, rule) for name, rule in rules if name not in found]
        count = min(max(_ALL_SAMPLES // max(len(opaque), 1), _FEWEST_SAMPLES), FINE_SAMPLES)
        for name, rule in opaque:
            try:
                found[name] = by_samples(name, rule, self.probe, self.clock, count)
                self.coarse |= {name: count} if count < FINE_SAMPLES else {}
            except Exception as error:
                found[name] = error
        return {
            n: without_instants(own, self.clock) if isinstance(own, list) else own for n, own in found.items()
        }

    def tidy(self) -> None:
        for blocks in self.over_time(pyo.Block):
            blocks.parent_block().del_component(_SCRATCH)
