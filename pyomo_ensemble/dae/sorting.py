"""Sorts what a dynamic model says on one clock into what holds at all times, and what at single ones."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.dae.entries import agree, kinds_around, loops_among
from pyomo_ensemble.dae.part import Entry, Hold, Part, tie_in
from pyomo_ensemble.dae.reading import BOUNDS, Statement
from pyomo_ensemble.dae.rules import Family, Prober
from pyomo_ensemble.dae.timeline import Cell, held, kinds_in, tape_of
from pyomo_ensemble.tracing.tape import Tape


class Sorter:
    """Fills a part in, from the entries at the model's own times and from the rules between them."""

    def __init__(self, prober: Prober, part: Part) -> None:
        self.prober = prober
        self.reader = prober.reader
        self.part = part
        self.clock = part.clock
        self._agreed: dict[tuple[Tape, Tape, float | None], bool] = {}

    def _agrees(self, entry: Entry, general: Tape) -> bool:
        """Most families are the same at every time, and are then compared once."""
        key = entry.tape, general, entry.time if 0 in general.reads else None
        if key not in self._agreed:
            self._agreed[key] = agree(entry, general, self.clock)
        return self._agreed[key]

    def sort(
        self, entries: Iterable[Entry], families: Sequence[Family], switched_off: Collection[str]
    ) -> None:
        own: dict[str, list[Entry]] = defaultdict(list)
        loose: list[Entry] = []
        for entry in entries:
            (loose if entry.time is None else own[entry.name]).append(entry)
        for name in self.part.of_the_scheme & own.keys():
            first, *_, last = own.pop(name)
            self.part.always.append(last.statement(last.tape))
            self.part.at_start.append(first.statement(first.tape))
        families = [family for family in families if family.name not in switched_off]
        followed = self.prober.follow([(family.name, self.prober.rule_of(family)) for family in families])
        for family in families:
            cells = self._trusted(family, followed[family.name], own.get(family.name, []))
            if cells is not None:
                self._add_family(family, cells, own.pop(family.name, []))
        self._add_entries(loose + [entry for entries in own.values() for entry in entries])

    def _add_entries(self, entries: list[Entry]) -> None:
        """Those for which no rule speaks."""
        loops, single = loops_among(self.reader, entries, self.part) if self.clock.scheme else ([], entries)
        self.part.points += [entry.as_point(self.reader) for entry in single]
        for loop in loops:
            first = loop.entries[min(loop.entries)]
            if first.kind == "==" and self._add_hold(loop.cells):
                self.part.points += [entry.as_point(self.reader) for entry in loop.entries.values()]
                continue
            self.part.always.append(first.statement(tape_of(loop.cells, first.kind, self.clock)))
            if first.kind == "==":
                self.part.for_an_instant += [
                    e for time, e in loop.entries.items() if time not in self.clock.nodes
                ]
                self.part.at_start += [first.statement(first.tape)] if first.time == self.clock.first else []

    def _fits_entries(self, cells: list[Cell], own: Sequence[Entry], times: Iterable[float]) -> bool:
        general = {kind: tape_of(cells, kind, self.clock) for kind in kinds_in(cells)}
        by_time: dict[float | None, dict[str, Entry]] = defaultdict(dict)
        for entry in own:
            by_time[entry.time][entry.kind] = entry
        return all(
            kinds_around(cells, time, self.clock) <= by_time[time].keys() <= general.keys()
            and all(self._agrees(entry, general[kind]) for kind, entry in by_time[time].items())
            for time in times
        )

    def _at_new_times(self, family: Family) -> list[Entry]:
        found = []
        for time in self.prober.witness_times:
            for kind, sides in family.sides(time).items():
                found.append(
                    Entry(family.name, family.path, kind, time, self.reader.tape(sides, time), sides)
                )
        return found

    def _reads_new_times(self, cells: Sequence[Cell]) -> bool:
        """As a rule does that sums over the times, or looks for its neighbours."""
        forms = {form for cell in cells for _, form in cell.form}
        return any(slot.time in self.prober.new_times for form in forms for slot in self.reader.read(form))

    def _fault_of(self, family: Family, cells: list[Cell] | Exception) -> str | None:
        """Why its rule does not say what holds between the model's own times."""
        if isinstance(cells, Exception):
            if isinstance(cells, ModelError) and self.clock.scheme is None:
                raise cells
            return f"fails between the model's own times ({cells!r:.100})"
        if self._reads_new_times(cells) or not self._fits_entries(
            cells, self._at_new_times(family), self.prober.witness_times
        ):
            return "reads other times than its own, or finds its time by an index"
        is_equation = "==" in kinds_in(cells) and not self._ties_of(cells)
        return self._own_past_in(tape_of(cells, "==", self.clock)) if is_equation else None

    def _own_past_in(self, equation: Tape) -> str | None:
        slots = self.reader.read(equation)
        others = {slot.name for slot in slots if slot.kind == "point" and slot.time != self.clock.first}
        tied = [slot.name for slot in slots if slot.kind == "now" and slot.name in others]
        return f"ties {tied[0]} to its values at other times" if tied else None

    def _trusted(
        self, family: Family, cells: list[Cell] | Exception, own: Sequence[Entry]
    ) -> list[Cell] | None:
        """None where the entries of a discretised model must speak for themselves."""
        fault = self._fault_of(family, cells)
        if fault is not None and self.clock.scheme is None:
            raise ModelError(
                f"from_dae: the rule of {family.name} {fault}. Discretise the model first, so that its "
                "entries are read as they stand; or give each Param over time a default."
            )
        if fault is not None or isinstance(cells, Exception):
            return None
        if self.clock.scheme is None:
            return self._with_bounds_set_by_hand(family, cells, own)
        inner = self.clock.inner_nodes - {self.clock.first, self.clock.last}
        is_hold = bool(self._ties_of(cells))
        return cells if not is_hold and self._fits_entries(cells, own, inner) else None

    def _with_bounds_set_by_hand(self, family: Family, cells: list[Cell], own: Sequence[Entry]) -> list[Cell]:
        """What setlb or setub did to all of a variable's times, new times do not inherit."""
        if not family.name.startswith(BOUNDS):
            return cells
        by_kind: dict[str, list[Tape]] = defaultdict(list)
        for entry in own:
            by_kind[entry.kind].append(entry.tape)
        said = {kind: tape_of(cells, kind, self.clock) for kind in kinds_in(cells)}
        for kind in (kind for kind in (">=", "<=") if kind not in said or 0 not in said[kind].reads):
            if len(by_kind[kind]) == len(self.clock.times) and len(set(by_kind[kind])) == 1:
                said[kind] = by_kind[kind][0]
            elif not by_kind[kind]:
                said.pop(kind, None)
        return [Cell.of(self.clock.first, said)]

    def _ties_of(self, cells: Sequence[Cell]) -> list[tuple[str, Hold]]:
        """Nothing, unless all that they say is to hold a variable at the values of other times."""
        found = []
        for cell, end in zip(cells, [*(cell.begin for cell in cells[1:]), self.clock.last]):
            if not cell.form:
                continue
            tie = tie_in(self.reader, tape_of([cell], "==", self.clock))
            now, point = sorted(tie) if tie else (None, None)
            if now is None or point is None or now.kind != "now" or self.part.has_derivative(now.name):
                return []
            assert point.time is not None
            found.append((now.name, Hold(cell.begin, end, point.time)))
        return found

    def _add_hold(self, cells: Sequence[Cell]) -> bool:
        ties = self._ties_of(cells)
        for name, hold in ties if self.clock.scheme is None else ():
            self.part.holds.setdefault(name, []).append(hold)
        return bool(ties)

    def _add_family(self, family: Family, cells: list[Cell], own: Sequence[Entry]) -> None:
        kinds = kinds_in(cells)
        if "==" in kinds and self._add_hold(cells):
            self.part.points += [entry.as_point(self.reader) for entry in own]
            return
        if "==" in kinds and any("==" not in dict(cell.form) for cell in cells):
            raise ModelError(
                f"from_dae: the equality {family.name} holds for only part of the time. Give it a form for "
                "all times, or write the phases as stages."
            )
        general = {kind: tape_of(cells, kind, self.clock) for kind in kinds}
        self.part.always += [
            Statement(family.name, family.path, kind == "==", general[kind]) for kind in kinds
        ]
        self.part.between += [entry for entry in self._at_new_times(family) if self._stands(entry, general)]
        self._add_all_own(family, own, general)

    def _add_all_own(self, family: Family, own: Sequence[Entry], general: Mapping[str, Tape]) -> None:
        for entry in own:
            self._add_own(entry, general.get(entry.kind))
        if "==" in general and len(own) > 1 and not any(self._agrees(entry, general["=="]) for entry in own):
            self.part.unlike_their_rules.append(family.name)

    def _stands(self, entry: Entry, general: Mapping[str, Tape]) -> bool:
        """A bound that the user has set by hand since is not the rule's."""
        is_bound = entry.name.startswith(BOUNDS)
        return not is_bound or (entry.kind in general and self._agrees(entry, general[entry.kind]))

    def _add_own(self, entry: Entry, general: Tape | None) -> None:
        """An entry at one of the model's own times may say something else than those around it."""
        assert entry.time is not None
        is_same = general is not None and self._agrees(entry, general)
        if not is_same and (general is None or entry.kind != "==" or not self._has_form(entry, general)):
            self.part.points.append(entry.as_point(self.reader))
        elif entry.kind == "==" and entry.time == self.clock.first:
            self.part.at_start.append(entry.statement(entry.tape))
        elif not is_same and entry.time != self.clock.last and self.clock.scheme is None:
            raise ModelError(
                f"from_dae: {entry.name} has other data at t = {entry.time:g} than just before and after. "
                "Give its Param a rule or a default that covers the times between, or discretise the model "
                "first."
            )
        elif not is_same:
            self.part.for_an_instant.append(entry)

    def _has_form(self, entry: Entry, general: Tape) -> bool:
        """Whether it is the same equation with other numbers, of which a zero may hide a variable."""
        own, wanted = (
            {s.name for s in self.reader.read(t) if s.kind != "time"} for t in (entry.tape, general)
        )
        rates = self.part.derivatives.keys()
        return own == wanted or (own < wanted and own & rates == wanted & rates != set())

    def add_integrand(self, family: Family) -> None:
        cells = self.prober.follow([(family.name, self.prober.rule_of(family))])[family.name]
        own = {}
        for time in self.clock.times if self.clock.scheme else ():
            (sides,) = family.sides(time).values()
            own[time] = Entry(family.name, family.path, "value", time, self.reader.tape(sides, time), sides)
        by_time = {time: {"value": entry.tape} for time, entry in own.items()}
        cells = self._trusted(family, cells, list(own.values())) or held(by_time, self.clock)
        self.part.integrands[family.name] = tape_of(cells, "value", self.clock)
