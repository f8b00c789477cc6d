"""One model for each point of a grid of settings, resumable from its folder."""

from __future__ import annotations

import contextlib
import hashlib
import inspect
import itertools
import re
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.files import PathLike, say, write_atomically
from pyomo_ensemble.common.tables import Rows
from pyomo_ensemble.common.types import Model, Options, Solver, UserRule
from pyomo_ensemble.nlp.watch import Watch
from pyomo_ensemble.solution import Solution, load
from pyomo_ensemble.solving.jobs import active_in, run_job, watch_for
from pyomo_ensemble.solving.request import request_from
from pyomo_ensemble.solving.workers import run_jobs
from pyomo_ensemble.studies.fingerprints import fingerprint

Point = Options
_OF_THE_SWEEP = ("workers", "scheduler", "executor")


_OF_THE_RUN = ("quiet", "tee", "threads")  # options that do not change a result
_EARLIER = "earlier"  # the folder for results of a model or options that have changed since


def _key(model: Model, solver: Solver, options: Options) -> str:
    request = request_from(options)
    given = {
        name: str(value)
        for name, value in options.items()
        if name not in (*_OF_THE_RUN, "tolerance", "starts", "seed") and value is not None
    }
    named = solver if isinstance(solver, str) else (solver.name, sorted(map(str, solver.options.items())))
    return fingerprint(model, (named, request.tolerance, request.starts, request.seed, sorted(given.items())))


def _solve_point(build: UserRule, solver: Solver, options: Options, point: Point) -> tuple[Solution, str]:
    # One thread, so that a point's result is the same wherever it runs.
    request = request_from({"threads": 1, **options, "quiet": True, "workers": 1})
    model = build(**point)
    key = _key(active_in(model).model, solver, options)
    watch = watch_for(request)
    solution = run_job(model, solver, request, watch)
    if watch.interrupted:
        raise KeyboardInterrupt
    return solution, key


def _file_name(point: Point) -> str:
    values = {
        name: float(value) if inputs.is_number(value) else value for name, value in sorted(point.items())
    }
    readable = "_".join(
        f"{name}={value:g}" if isinstance(value, float) else f"{name}={value}"
        for name, value in values.items()
    )
    digest = hashlib.sha256(repr(values).encode()).hexdigest()[:8]
    return f"{re.sub(r'[^A-Za-z0-9=._-]+', '', readable)[:100]}_{digest}.solution.json"


class _Sweep:
    def __init__(self, build: UserRule, folder: PathLike, solver: Solver, options: Options) -> None:
        self.build = build
        self.folder = Path(folder)
        self.request = request_from(options)
        self.watch = Watch(quiet=self.request.quiet)  # a time limit is each point's
        self.settings = solver, {name: value for name, value in options.items() if name not in _OF_THE_SWEEP}
        self.solve = partial(_solve_point, build, *self.settings)
        self.points: dict[str, Point] = {}
        self.results: dict[str, Solution | BaseException] = {}

    def _key_file(self, name: str) -> Path:
        return self.folder / f".{name.removesuffix('.solution.json')}.key"

    def _resume(self, name: str, point: Point) -> bool:
        """Takes up a saved point if it is of this model and these options; else it sets the file aside."""
        # Whatever stops the model from being built shows when the point is solved.
        with contextlib.suppress(Exception):
            if self._key_file(name).read_text() == _key(self.build(**point), *self.settings):
                self.results[name] = load(self.folder / name)
                return True
        (self.folder / _EARLIER).mkdir(exist_ok=True)
        places = (
            self.folder / _EARLIER / name.replace(".solution.", f".{n}.solution.") for n in itertools.count(1)
        )
        (self.folder / name).rename(next(place for place in places if not place.exists()))
        return False

    def _keep(self, name: str, solution: Solution, key: str) -> Solution:
        write_atomically(self._key_file(name), key)
        solution.save(self.folder / name)
        return solution

    def _require_settings(self, point: Point) -> None:
        try:
            inspect.signature(self.build).bind(**point)
        except TypeError as error:
            raise ModelError(
                f"The function that builds the model does not take these settings: {error}."
            ) from None

    def _unsolved(self, points: dict[str, Point]) -> dict[str, Point]:
        """By file. It takes up the others from the folder, and says so."""
        saved = [name for name in points if (self.folder / name).exists()]
        changed = [name for name in saved if not self._resume(name, points[name])]
        waiting = {name: point for name, point in points.items() if name not in self.results}
        if changed and not self.request.quiet:
            say(
                f"{len(changed)} points have another model or other options now; their results move to "
                f"{self.folder / _EARLIER}."
            )
        if len(waiting) < len(points) and not self.request.quiet:
            say(
                f"{len(points) - len(waiting)} points are already in {self.folder}; "
                "delete their files to redo them."
            )
        return waiting

    def run(self, points: Iterable[Point]) -> None:
        """Solves those of the points that the folder lacks, and saves each as it finishes."""
        new = {_file_name(point): point for point in points}
        self._require_settings(next(iter(new.values())))
        self.points |= new
        self.folder.mkdir(parents=True, exist_ok=True)
        waiting = {name: (point,) for name, point in self._unsolved(new).items()}
        request = self.request
        try:
            with self.watch.catching_interrupts():
                for name, result in run_jobs(
                    self.solve, waiting, self.watch, request.executor, request.workers
                ):
                    is_error = isinstance(result, BaseException)
                    self.results[name] = result if is_error else self._keep(name, *result)
                    self.rows().save(self.folder / "sweep.csv")
                    self.watch.progress(f"{len(self.results)} of {len(self.points)} points")
        except KeyboardInterrupt:
            self.watch.interrupt()
        self.rows().save(self.folder / "sweep.csv")

    def rows(self) -> Rows:
        rows = Rows()
        for name, point in self.points.items():
            result = self.results.get(name)
            row: dict[str, Any] = {
                "status": "unfinished",
                "objective": None,
                "simulated": None,
                "passed": False,
            }
            if isinstance(result, Solution):
                row = {"status": result.solver.status, "objective": result.objective}
                row |= {"simulated": result.check.objective, "passed": result.check.passed}
                taken = {*row, *(f.label for f in result.check.findings if f.kind == "objective")}
                row |= {
                    f.label: f.simulated
                    for f in result.check.findings
                    if f.simulated is not None and f.label not in taken
                }
                row["file"] = name
            elif result is not None:
                row |= {"status": "error", "error": f"{type(result).__name__}: {result}"}
            rows.append(point | {f"{key}_" if key in point else key: value for key, value in row.items()})
        return rows


def sweep(
    build: UserRule,
    settings: Mapping[str, Iterable[Any]],
    folder: PathLike = "sweep",
    *,
    solver: Solver = "ensemble",
    starts: int = 1,
    tolerance: float = 1e-4,
    options: Mapping[str, Any] | None = None,
    executor: Executor | None = None,
) -> Rows:
    """Solves `build(**point)` for every combination of the settings, on `executor` or local processes.

    Each solution and the table `sweep.csv` go into `folder` as points finish. A point that is there
    already, with the same model and options, is not solved again; a changed one's old result moves to the
    subfolder `earlier`. A point that raises an error gets a row that says so.

    settings: a list of values for each of `build`'s arguments.
    solver, starts, tolerance, options: as for `solve`.
    """
    axes = {
        name: [v.item() if isinstance(v, np.generic) else v for v in values]
        if isinstance(values, Iterable) and not isinstance(values, str)
        else [values]
        for name, values in settings.items()
    }
    if not axes or not all(axes.values()):
        raise ModelError("sweep: give at least one value for each setting, as in {'duration': [4, 6, 8]}.")
    study = _Sweep(
        build,
        folder,
        solver,
        {"starts": starts, "tolerance": tolerance, "executor": executor, **(options or {})},
    )
    study.run(dict(zip(axes, values)) for values in itertools.product(*axes.values()))
    return study.rows()


def _reaches(solution: Solution, quality: float) -> bool:
    """Whether the check passes, with a simulated objective at least as good as `quality`."""
    if not solution.check.passed or solution.check.objective is None:
        return False
    margin = solution.check.objective - quality
    return margin >= 0 if solution.maximise else margin <= 0


def shortest(
    build: UserRule,
    quality: float,
    between: tuple[float, float],
    folder: PathLike = "sweep",
    *,
    setting: str = "duration",
    fixed: Mapping[str, Any] | None = None,
    precision: float = 0.01,
    solver: Solver = "ensemble",
    starts: int = 1,
    tolerance: float = 1e-4,
    options: Mapping[str, Any] | None = None,
    executor: Executor | None = None,
) -> tuple[float, Solution]:
    """The least value of a setting that gives a good enough, checked design; with its solution.

    build: a function that takes the `setting` and any `fixed` arguments by name, and gives a model.
    quality: the simulated objective to reach.
    between: the range to search, which is narrowed to a relative `precision`.
    folder, solver, starts, tolerance, options, executor: as for `sweep`.

    It assumes that longer is never worse. Local optima can break that; several starts guard against them.
    """
    low, high = (
        inputs.positive("shortest: a limit of between", side)
        for side in inputs.limits("shortest: between", between)
    )
    quality = inputs.number("shortest: quality", quality)
    precision = inputs.positive("shortest: precision", precision)
    study = _Sweep(
        build,
        folder,
        solver,
        {"starts": starts, "tolerance": tolerance, "executor": executor, **(options or {})},
    )
    fixed = fixed or {}
    reached: dict[float, Solution] = {}
    tried = set()
    trials = [low, high]
    while True:
        points = [{**fixed, setting: value} for value in trials]
        study.run(points)
        for value, point in zip(trials, points):
            result = study.results.get(_file_name(point))
            tried.add(value)
            if isinstance(result, Solution) and _reaches(result, quality):
                reached[value] = result
        if not reached:
            raise ModelError(
                f"No design reached the quality {quality:g} up to {setting} = {high:g}. Raise that limit, "
                f"or use more starts.\n{study.rows()}"
            )
        high = min(reached)
        low = max((value for value in tried if value < high), default=high)
        if high - low <= max(precision, 1e-9) * high or study.watch.interrupted:
            return high, reached[high]
        trials = _thirds(low, high)


def _thirds(low: float, high: float) -> list[float]:
    """Rounded, as they go into file names."""
    return [float(f"{low + (high - low) * third / 3:.12g}") for third in (1, 2)]
