"""What the user asked of a solve."""

from __future__ import annotations

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass

from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.limits import MOST_STARTS, require_at_most
from pyomo_ensemble.nlp.ipopt.conventions import library_options
from pyomo_ensemble.nlp.task import Settings

_ROUNDS = 60  # of refinement; the published problems need half as many


@dataclass(frozen=True)
class Request:
    settings: Settings = Settings()  # for the NLP solver
    tolerance: float = 1e-4
    seconds: float = math.inf
    good_enough: float | None = None
    starts: int = 1
    seed: int = 0
    hops: int = 0
    rounds: int = _ROUNDS
    space: str = "auto"
    engine_first: bool = True
    quiet: bool = False
    threads: int | None = None
    workers: int | None = None
    executor: Executor | str | None = None
    names_a_solver: bool = False  # other than the engine
    keeps_scales: bool = False  # since Pyomo's results refer to the variables as they are


class _Options:
    """Takes options out one by one, as values or as the texts that a command line gives."""

    def __init__(self, given: Mapping[str, object]) -> None:
        self.left = {name: value for name, value in given.items() if value is not None}

    def _numeric(self, name: str) -> object:
        value = self.left.pop(name)
        try:
            return float(value) if isinstance(value, str) else value
        except ValueError:
            raise ModelError(f"The option {name} is {value!r}. Give a number.") from None

    def number(self, name: str, label: str | None = None) -> float | None:
        return (
            inputs.number(label or f"The option {name}", self._numeric(name)) if name in self.left else None
        )

    def positive(self, name: str, default: float, label: str | None = None) -> float:
        label = label or f"The option {name}"
        return inputs.positive(label, self.number(name, label)) if name in self.left else default

    def count(self, name: str, default: int, least: int = 1) -> int:
        return (
            inputs.whole(f"The option {name}", self._numeric(name), least) if name in self.left else default
        )

    def flag(self, name: str, default: bool) -> bool:
        value = str(self.left.pop(name, default)).lower()
        if value not in ("true", "yes", "1", "false", "no", "0"):
            raise ModelError(f"The option {name} is {value!r}. Give yes or no.")
        return value in ("true", "yes", "1")

    def space(self) -> str:
        value = self.left.pop("space", "auto")
        if value not in ("auto", "reduced", "full"):
            raise ModelError(f"The option space is {value!r}. Give 'auto', 'reduced' or 'full'.")
        return str(value)

    def starts(self) -> int:
        starts = self.count("starts", 1)
        require_at_most("The option starts", starts, MOST_STARTS, "Give fewer")
        return starts

    def executor(self) -> Executor | str | None:
        executor = self.left.pop("executor", None)
        scheduler = self.left.pop("scheduler", None)
        return executor or scheduler  # type: ignore[return-value]


def _users_iterations(options: Mapping[str, object]) -> int | None:
    left = _Options(library_options(options))
    return left.count("max_iter", 0, 0) if "max_iter" in left.left else None


def request_from(given: Mapping[str, object], keywords: Mapping[str, object] | None = None) -> Request:
    """Any option that is not ours goes to the NLP solver, and `keywords` to its own solve()."""
    options = _Options(given)
    tee = options.flag("tee", False)
    rounds = options.count("max_refinements", _ROUNDS, 0)
    return Request(
        tolerance=options.positive("tolerance", Request.tolerance, "The tolerance"),
        seconds=min(options.positive("timelimit", math.inf), options.positive("max_wall_time", math.inf)),
        good_enough=options.number("good_enough"),
        starts=options.starts(),
        seed=options.count("seed", 0, 0),
        hops=options.count("hops", 0, 0),
        rounds=rounds if options.flag("refine", True) else 0,
        space=options.space(),
        engine_first=options.flag("engine_first", True),
        quiet=options.flag("quiet", False),
        threads=options.count("threads", 0) or None,
        workers=options.count("workers", 0) or None,
        executor=options.executor(),
        settings=Settings(options.left, keywords or {}, tee, _users_iterations(options.left)),
    )
