"""`pyomo ensemble design`, `export`, `profile` and `report`."""

from __future__ import annotations

import argparse
from dataclasses import fields
from pathlib import Path
from typing import Any

from pyomo_ensemble.cli.solving import deliver, options_from
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.files import refuse_to_replace, say, write_atomically
from pyomo_ensemble.common.prefixes import with_prefix
from pyomo_ensemble.common.tables import Rows
from pyomo_ensemble.pulses import exporting, scoring
from pyomo_ensemble.pulses import units as lab
from pyomo_ensemble.pulses.review import review
from pyomo_ensemble.pulses.specification import Specification, blaming_the_size
from pyomo_ensemble.solution import load
from pyomo_ensemble.solving.jobs import run_job, watch_for
from pyomo_ensemble.solving.request import request_from


def _stated(arguments: argparse.Namespace) -> dict[str, Any]:
    bands = [tuple(text.split(":")) for text in arguments.stop_band]
    if any(len(band) != 2 for band in bands):
        raise ModelError("--stop-band takes two offsets with a colon between them, as in 5kHz:10kHz.")
    names = [entry.name for entry in fields(Specification) if hasattr(arguments, entry.name)]
    return {name: getattr(arguments, name) for name in names} | {"stop_bands": bands}


def design(arguments: argparse.Namespace) -> int:
    if not (arguments.out or arguments.write_model):
        raise ModelError(
            "Give --out FILE.json for the solution, --write-model FILE.py for the model, or both."
        )
    specification = Specification(**_stated(arguments))
    request = request_from(options_from(arguments))
    for path in filter(None, (arguments.out, arguments.write_model)):
        refuse_to_replace(path, arguments.force)
    if arguments.write_model:
        say(f"Wrote {write_atomically(arguments.write_model, specification.source())}")
    if not arguments.out:
        return 0
    watch = watch_for(request)
    model = specification.model()
    with blaming_the_size():
        solution = run_job(model, arguments.solver, request, watch)
    if solution.check.points and not watch.interrupted:
        solution.notes += review(specification, solution)
    say(solution)
    return deliver(solution, arguments.out)


def _assigned(flag: str, texts: list[str]) -> dict[str, str]:
    pairs = [text.partition("=") for text in texts]
    if not all(name and value for name, _, value in pairs):
        raise ModelError(f"{flag} takes a name, an equals sign and a value. See --help.")
    return {name: value for name, _, value in pairs}


def export(arguments: argparse.Namespace) -> None:
    settings = {
        name: getattr(arguments, name)
        for name in [
            "points",
            "raster",
            "stage",
            "duration",
            "rf_max",
            "title",
            "conjugate",
            "dead_time",
            "ringdown",
            "angle",
            "nucleus",
        ]
    }
    settings["channels"] = {
        name: pair.split(",") for name, pair in _assigned("--channel", arguments.channel).items()
    }
    settings["gradients"] = _assigned("--gradient", arguments.gradient)
    say(
        exporting.export(
            load(arguments.solution), arguments.out, arguments.format, overwrite=arguments.force, **settings
        )
    )


def _further_figures(found: scoring.Profile, arguments: argparse.Namespace) -> dict[str, str]:
    figures = {} if found.stop_bands is None else {"stop bands": f"{found.stop_bands:.6f}"}
    if found.outside is not None:
        figures["outside"] = f"{found.outside:.6f} at {with_prefix(found.outside_offset or 0.0, 'Hz', 4)}"
    if found.delay is not None:
        figures["delay"] = with_prefix(found.delay, "s", 5)
    return figures | ({"RMS RF": with_prefix(found.rms, "Hz", 4)} if arguments.rf_rms else {})


def profile(arguments: argparse.Namespace) -> None:
    """Prints how each file was read, and a row of its scores."""
    if arguments.plot:
        refuse_to_replace(arguments.plot, arguments.force)
    settings = _stated(arguments) | {"number": arguments.pulse}
    settings |= {name: getattr(arguments, name) for name in ("stage", "conjugate", "format", "columns")}
    profiles = {path: scoring.profile(path, **settings) for path in arguments.files}
    rows = Rows()
    for path, found in profiles.items():
        place = [] if found.worst_offset is None else [with_prefix(round(found.worst_offset, 3), "Hz", 4)]
        place += [] if found.worst_scale is None else [f"RF × {found.worst_scale:.4g}"]
        row = {
            "file": path,
            "duration": with_prefix(found.duration, "s"),
            "peak RF": with_prefix(found.peak, "Hz"),
        }
        row |= {"mean": f"{found.mean:.6f}", "worst": f"{found.worst:.6f}", "worst at": ", ".join(place)}
        rows.append(row | _further_figures(found, arguments))
        say(f"Read {path} as {found.reading}.")
    say(rows)
    rf_rms = lab.as_frequency(arguments.rf_rms, "--rf-rms", arguments.nucleus)
    for path, found in profiles.items():
        if rf_rms and found.rms > 1.001 * lab.hertz(rf_rms):
            say(f"WARNING: {path} is over --rf-rms, with {with_prefix(found.rms, 'Hz', 4)}.")
    if arguments.plot:
        from pyomo_ensemble.report.profiles import comparison_figure
        from pyomo_ensemble.report.style import save_figure

        figure = comparison_figure({path: found.solution for path, found in profiles.items()})
        say(f"Wrote {save_figure(figure, arguments.plot)}")


def report(arguments: argparse.Namespace) -> None:
    solution = load(arguments.solution)
    name = Path(arguments.solution).name.removesuffix(".json").removesuffix(".solution")
    path = Path(arguments.out or f"{name}.html")
    # An earlier report can be made again; any other file is the user's.
    refuse_to_replace(
        path, arguments.force or (path.is_file() and b'content="pyomo_ensemble"' in path.read_bytes()[:400])
    )
    say(f"Wrote {solution.report(path)}")
