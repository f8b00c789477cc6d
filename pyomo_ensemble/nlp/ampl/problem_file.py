"""The NL file of an NLP in full space, scaled, and the way back from a solver's answer."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array, diags_array

from pyomo_ensemble.nlp.ampl.expressions import Definitions, by_row, formatted, outputs_of, sum_of, weighted
from pyomo_ensemble.nlp.full.composition import Composition
from pyomo_ensemble.nlp.full.problem import FullNlp
from pyomo_ensemble.nlp.ipopt.library import Result
from pyomo_ensemble.nlp.sizes import Scaling

_REAL_SUFFIX_OF_VARIABLES = 4


def _curved_rows(parts: list[Composition]) -> np.ndarray:
    """By row, of which the objective is the first."""
    feeds = (abs(part.sums).T @ np.repeat(part.is_curved(), part.places) for part in parts)
    return np.add.reduce(list(feeds)) > 0


def _only(rows: np.ndarray) -> csr_array:
    """The matrix that keeps these rows."""
    kept = np.flatnonzero(rows)
    return csr_array((np.ones(len(kept)), (kept, kept)), (len(rows), len(rows)))


def _limits(lower: np.ndarray, upper: np.ndarray) -> str:
    low = formatted(lower, " ")
    high = formatted(upper, " ")
    cases = [lower == upper, np.isfinite(lower) & np.isfinite(upper), np.isfinite(upper), np.isfinite(lower)]
    lines = np.select(
        cases, ["4" + low, "0" + low + high, "1" + high, "2" + low], np.array("3", dtype=object)
    )
    return "".join(lines + "\n")


def _numbered(letters: str, values: np.ndarray, name: str = "") -> str:
    return f"{letters}{len(values)}{name}\n" + "".join(f"{n} {v!r}\n" for n, v in enumerate(values.tolist()))


class ProblemFile:
    """The format wants nonlinear rows and their variables first. Rows here begin with the objective."""

    def __init__(self, nlp: FullNlp, scaling: Scaling) -> None:
        self._nlp = nlp
        parts = nlp.compositions()
        is_curved = _curved_rows(parts)
        parts = [replace(part, sums=part.sums @ _only(is_curved)) for part in parts]
        read = sum((part.columns_read() for part in parts), csr_array(nlp.plain.shape))
        is_read = np.bincount(read.indices, minlength=nlp.size) > 0
        self._curved_columns = int(is_read.sum())
        self._curved_rows = int(is_curved[1:].sum())
        self._has_curved_objective = bool(is_curved[0])
        self._columns = np.argsort(~is_read, kind="stable")
        self._rows = np.argsort(~is_curved[1:], kind="stable")
        self._objective_scale = scaling.objective
        self._column_scales = scaling.variables[self._columns]
        self._row_scales = scaling.rows[self._rows]
        # From the NLP's rows to the file's, and from the file's variables to the NLP's.
        scales = diags_array(np.append(scaling.objective, scaling.rows), format="csr")
        to_rows = scales[np.append(0, 1 + self._rows)]
        to_columns = diags_array(1 / scaling.variables, format="csr")[:, self._columns]
        self._parts = [
            replace(part, linear=part.linear @ to_columns, sums=part.sums @ to_rows.T) for part in parts
        ]
        slopes, offsets = self._linear_part(is_curved)
        self._offsets = to_rows @ offsets
        self._slopes = self._on_pattern(to_rows @ slopes @ to_columns, to_rows @ read @ to_columns)

    def _linear_part(self, is_curved: np.ndarray) -> tuple[csr_array, np.ndarray]:
        """A row that is linear throughout is its own tangent."""
        nlp = self._nlp
        nlp.move_to(nlp.start)
        rows, columns = nlp.jacobian_pattern
        places = np.append(np.zeros(nlp.size, dtype=int), 1 + rows), np.append(np.arange(nlp.size), columns)
        tangents = _only(~is_curved) @ csr_array(
            (np.append(nlp.gradient(), nlp.jacobian()), places), nlp.plain.shape
        )
        # At zero, since a difference from the start would leave rounding in each offset.
        nlp.move_to(np.zeros(nlp.size))
        offsets = np.where(is_curved, 0.0, np.append(nlp.objective, nlp.constraints))
        return tangents + _only(is_curved) @ nlp.plain, offsets

    @staticmethod
    def _on_pattern(slopes: csr_array, read: csr_array) -> csr_array:
        """With a zero for each variable that a row's expression alone holds."""
        both = csr_array(slopes + 1j * read)
        both.sort_indices()
        return csr_array((both.data.real, both.indices, both.indptr), both.shape)

    def _header(self, defined: int) -> str:
        nlp = self._nlp
        in_objective = int(self._slopes.indptr[1])
        is_equality = nlp.lower == nlp.upper
        is_range = np.isfinite(nlp.lower) & np.isfinite(nlp.upper) & ~is_equality
        # Whatever is nonlinear anywhere is declared so for all that is nonlinear, which spares sorting it.
        in_rows = int(self._curved_rows > 0)
        in_cost = int(self._has_curved_objective)
        in_both = in_rows * in_cost
        lines = [
            (nlp.size, len(nlp.lower), 1, is_range.sum(), is_equality.sum()),
            (self._curved_rows, in_cost),
            (0, 0),
            (in_rows * self._curved_columns, in_cost * self._curved_columns, in_both * self._curved_columns),
            (0, 0, 0, 1),
            (0, 0, 0, 0, 0),
            (self._slopes.nnz - in_objective, in_objective),
            (0, 0),
            (in_both * defined, (in_rows - in_both) * defined, (in_cost - in_both) * defined, 0, 0),
        ]
        return "g3 1 1 0\n" + "".join(f" {' '.join(map(str, line))}\n" for line in lines)

    def _bodies(self, definitions: Definitions) -> list[str]:
        """The nonlinear part of each row. A linear row's offset goes to its limits instead."""
        terms: list[list[str]] = [[] for _ in self._offsets]
        for part in self._parts:
            sums = csr_array(part.sums.T)
            if sums.nnz:
                with np.errstate(all="ignore"):
                    outputs = outputs_of(part, definitions)
                for row, more in zip(terms, by_row(weighted(sums.data, outputs[sums.indices]), sums.indptr)):
                    row += more
        terms[0] += [f"n{float(self._offsets[0])!r}\n"] if self._offsets[0] else []
        return [sum_of(row) for row in terms]

    def _slope_segments(self) -> Iterator[str]:
        slopes = self._slopes
        counts = np.bincount(slopes.indices[slopes.indptr[1] :], minlength=self._nlp.size)
        yield f"k{len(counts) - 1}\n" + "".join(f"{total}\n" for total in np.cumsum(counts)[:-1].tolist())
        entries = formatted(slopes.indices) + formatted(slopes.data, " ", "\n")
        objective, *rows = by_row(entries, slopes.indptr)
        for number, row in enumerate(rows):
            yield f"J{number} {len(row)}\n{''.join(row)}" if row else ""
        yield f"G0 {len(objective)}\n{''.join(objective)}" if objective else ""

    def _segments(self, start: Result | None) -> Iterator[str]:
        nlp = self._nlp
        definitions = Definitions(nlp.size)
        objective, *rows = self._bodies(definitions)
        yield self._header(len(definitions.segments))
        if start is not None:
            bounds = start.bound_multipliers[:, self._columns] * self._objective_scale / self._column_scales
            yield _numbered(f"S{_REAL_SUFFIX_OF_VARIABLES} ", bounds[0], " ipopt_zL_in")
            yield _numbered(f"S{_REAL_SUFFIX_OF_VARIABLES} ", -bounds[1], " ipopt_zU_in")
        yield from definitions.segments
        yield from (f"C{number}\n{body}" for number, body in enumerate(rows))
        yield f"O0 0\n{objective}"
        if start is not None and rows:
            yield _numbered("d", -start.multipliers[self._rows] * self._objective_scale / self._row_scales)
        yield _numbered("x", nlp.start[self._columns] * self._column_scales)
        sides = (side[self._rows] * self._row_scales - self._offsets[1:] for side in (nlp.lower, nlp.upper))
        yield "r\n" + _limits(*sides) if rows else ""
        yield "b\n" + _limits(
            *(side[self._columns] * self._column_scales for side in (nlp.lowest, nlp.highest))
        )
        yield from self._slope_segments()

    def write(self, path: Path, start: Result | None = None) -> None:
        """`start` has the multipliers for a warm start."""
        with open(path, "w", encoding="ascii", newline="\n") as file:
            file.writelines(self._segments(start))

    def unscaled(self, values: np.ndarray, duals: np.ndarray, bound_duals: np.ndarray) -> Result:
        """From the file's order, scales and signs. `bound_duals` are by (lower or upper, variable)."""
        columns = np.argsort(self._columns)
        multipliers = -duals * self._row_scales / self._objective_scale
        of_bounds = np.abs(bound_duals) * self._column_scales / self._objective_scale
        z = values / self._column_scales
        return Result(0, z[columns], multipliers[np.argsort(self._rows)], of_bounds[:, columns])
