"""`pyomo ensemble convergence`, `sweep` and `diagnose`."""

from __future__ import annotations

import argparse
import ast
from pathlib import Path
from types import FunctionType
from typing import Any

from pyomo_ensemble.cli.solving import deliver, model_in, options_from, run_file
from pyomo_ensemble.common.errors import ModelError, unknown_name
from pyomo_ensemble.common.files import refuse_to_replace, say
from pyomo_ensemble.common.tables import Rows
from pyomo_ensemble.common.types import UserRule
from pyomo_ensemble.solving.jobs import run_job, watch_for
from pyomo_ensemble.solving.request import request_from
from pyomo_ensemble.studies import convergence as orders
from pyomo_ensemble.studies import diagnosis, sweeps


def _values(text: str) -> list[Any]:
    def value(word: str) -> Any:
        try:
            return ast.literal_eval(word)
        except (ValueError, SyntaxError):
            return word

    return [value(word.strip()) for word in text.split(",") if word.strip()]


def _setting(flag: str, text: str) -> tuple[str, list[Any]]:
    name, _, values = text.partition("=")
    if not name.strip().isidentifier() or not _values(values):
        raise ModelError(f"{flag} is {text!r}. Give a name and its values, as in duration=4,8.")
    return name.strip(), _values(values)


def convergence(arguments: argparse.Namespace) -> None:
    if arguments.out:
        refuse_to_replace(arguments.out, arguments.force)
    grid = _values(arguments.orders), _values(arguments.parameter_orders)
    rows = orders.convergence(
        model_in(arguments.model), *grid, solver=arguments.solver, options=options_from(arguments)
    )
    say(rows)
    if arguments.out:
        say(f"Saved {rows.save(arguments.out)}")


def _function_in(path: str, name: str) -> UserRule:
    functions = {key: value for key, value in run_file(path).items() if type(value) is FunctionType}
    if name not in functions:
        raise ModelError(unknown_name(path, "function", name, functions) + " Name one with --function.")
    return functions[name]


def sweep(arguments: argparse.Namespace) -> int:
    """Runs a sweep or a search for the shortest, and gives the exit status."""
    build = _function_in(arguments.model, arguments.function)
    folder = Path(arguments.out or f"{Path(arguments.model).stem}.sweep")
    settings = dict(_setting("--set", text) for text in arguments.set)
    solving = {"solver": arguments.solver, "options": options_from(arguments)}
    if (arguments.shortest is None) != (arguments.quality is None):
        raise ModelError(
            "--shortest and --quality go together, as in --shortest duration=2,10 --quality 0.99."
        )
    if arguments.shortest is None:
        rows = sweeps.sweep(build, settings, folder, **solving)
        say(Rows({name: value for name, value in row.items() if name != "file"} for row in rows))
        say(f"Saved {folder / 'sweep.csv'}")
        return int(not all(row["passed"] for row in rows))
    if any(len(values) > 1 for values in settings.values()):
        raise ModelError("With --shortest, give each --set one value.")
    name, between = _setting("--shortest", arguments.shortest)
    fixed = {key: values[0] for key, values in settings.items()}
    search = {"setting": name, "fixed": fixed, "precision": arguments.precision}
    value, solution = sweeps.shortest(build, arguments.quality, tuple(between), folder, **search, **solving)
    say(f"{solution}\nThe shortest {name} found that reaches {arguments.quality:g} is {value:.6g}.")
    return deliver(solution, str(folder / "shortest.solution.json"))


def diagnose(arguments: argparse.Namespace) -> None:
    model = model_in(arguments.model)
    if arguments.solve:
        request = request_from(options_from(arguments))
        say(f"{run_job(model, arguments.solver, request, watch_for(request))}\n")
    say(diagnosis.diagnose(model))
