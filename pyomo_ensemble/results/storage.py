"""The solution file: versioned JSON, which holds data and arithmetic but no code."""

from __future__ import annotations

import json
import math
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_ensemble.common.errors import FileFormatError
from pyomo_ensemble.common.files import PathLike, read_text, write_atomically
from pyomo_ensemble.common.tables import Rows
from pyomo_ensemble.common.types import Json
from pyomo_ensemble.common.version import __version__
from pyomo_ensemble.measures.catalogue import measure_from_data, measure_to_data
from pyomo_ensemble.parameters.domain import Domain
from pyomo_ensemble.results.design import Design
from pyomo_ensemble.results.findings import Check, Finding
from pyomo_ensemble.results.migration import migrated
from pyomo_ensemble.results.outcome import Ending, Outcome
from pyomo_ensemble.simulation.records import LimitRecord, MeasureRecord, StageRecord
from pyomo_ensemble.spectral.curves import Curve
from pyomo_ensemble.spectral.mesh import Mesh
from pyomo_ensemble.spectral.quadrature import Rule
from pyomo_ensemble.tracing.matrices import Matrices
from pyomo_ensemble.tracing.roots import Root
from pyomo_ensemble.tracing.tables import Tabulated
from pyomo_ensemble.tracing.tape import Tape

_FUNCTIONS = (Root, Tabulated)  # which a tape in a file may call
FORMAT = "pyomo_ensemble.solution"
VERSION = 3
LARGEST_FILE = 256 * 2**20  # bytes; a file is read whole into memory
_LARGEST_SAMPLE = 20_000  # points; beyond, the file holds the NLP's members instead, to stay small


def _plain(value: object) -> Any:
    """Strict JSON has no NaN or infinity, so those become the strings that `float` reads."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if np.isfinite(value).all() else _plain(value.tolist())
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, Tape | Domain | Matrices):
        return _plain(value.to_data())
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _stored(record: StageRecord | LimitRecord) -> Json:
    return {entry.name: getattr(record, entry.name) for entry in fields(record) if entry.init}


def _stage_to_data(stage: StageRecord) -> Json:
    is_small = stage.samples.size <= _LARGEST_SAMPLE and stage.samples.points.size <= 10 * _LARGEST_SAMPLE
    samples = stage.samples if is_small else stage.members
    return _stored(stage) | {
        "curve": {"edges": stage.curve.edges, "chebyshev": stage.curve.coefficients},
        "mesh": {"edges": stage.mesh.edges, "order": stage.mesh.order},
        "members": stage.members._asdict(),
        "samples": samples._asdict(),
        "measures": [vars(m) | {"measure": measure_to_data(m.measure)} for m in stage.measures],
        "limits": [_stored(limit) for limit in stage.limits],
    }


def write(solution: Design, path: PathLike) -> Path:
    data = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": f"pyomo_ensemble {__version__}",
        **{
            name: getattr(solution, name)
            for name in ("objective", "maximise", "units", "variables", "starts", "notes", "history")
        },
        "solver": asdict(solution.solver),
        "check": asdict(solution.check),
        "objective_tape": solution._objective_tape,
        "source": solution._source,
        "stages": [_stage_to_data(stage) for stage in solution._records],
    }
    lines = [
        f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in _plain(data).items()
    ]
    return write_atomically(path, "{\n" + ",\n".join(lines) + "\n}\n")


def _require(holds: object, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def _typed(value: object, *kinds: Any) -> Any:
    _require(type(value) in kinds or (value is None and None in kinds), f"{value!r:.40} is of the wrong type")
    return value


def _number(value: object) -> Any:
    return None if value is None else float(_typed(value, int, float, str))


def _fraction(value: float | str) -> float:
    _require(0 <= float(value) <= 1, "a time lies outside its stage")
    return float(value)


def _array(what: str, data: Any, *shape: int) -> np.ndarray:
    """-1 in `shape` stands for any length."""
    array = np.array(data, dtype=float)
    fits = array.ndim == len(shape) and all(want in (-1, have) for want, have in zip(shape, array.shape))
    _require(fits, f"{what} has the wrong shape")
    return array


def _edges(data: Any) -> np.ndarray:
    edges = _array("a list of edges", data, -1)
    _require(
        len(edges) > 1 and edges[0] == 0 and edges[-1] == 1 and (np.diff(edges) > 0).all(),
        "edges are out of order",
    )
    return edges


def _names(data: object) -> tuple[str, ...]:
    return tuple(_typed(name, str) for name in _typed(data, list))


def _previous_stage(
    data: Json, earlier: dict[str, StageRecord], domain: Domain, states: tuple[str, ...]
) -> StageRecord | None:
    if data["previous"] is None:
        return None
    before = earlier[data["previous"]]
    _require(
        before.domain.names == domain.names and (data["jump"] or set(before.states) == set(states)),
        "linked stages differ",
    )
    return before


def _settings(data: object) -> Json:
    settings = _typed(data, dict)
    _require(
        {"segments", "order", "control"} <= set(settings) and _typed(settings["members"], int),
        "settings are missing",
    )
    _names([*_typed(settings.get("units", {}), dict).values()])
    _array("the mixing", settings.get("mixing", [[]]), -1, -1)
    return settings


def _matrices(data: Json | None, states: int) -> Matrices | None:
    if data is None:
        return None
    matrices = Matrices.from_data(data)
    _require(matrices.states == states, "the matrices do not fit the states")
    return matrices


def _stage_from_data(data: Json, earlier: dict[str, StageRecord]) -> StageRecord:
    """A stage whose every shape and reference has been checked. `earlier` are those it may follow."""
    states = _names(data["states"])
    controls = _names(data["controls"])
    domain = Domain.from_data(data["domain"])
    constants = _array("the constants", data["constants"], -1)
    inputs = 1 + len(controls) + len(constants) + len(domain.names) + len(states)

    def tape(source: Any, outputs: int, more: int = 0) -> Tape:
        result = Tape.from_data(source, inputs + more)
        _require(len(result) == outputs, "a traced function has the wrong number of outputs")
        return result

    def rule(source: Any) -> Rule:
        points = _array("a list of members", source["points"], -1, len(domain.names))
        return Rule(points, _array("a list of weights", source["weights"], len(points)))

    def band(source: Any) -> Any:
        _require(source["band"] in (None, *domain.bands), "a band is unknown")
        return source["band"]

    def jump(before: StageRecord | None) -> Tape | None:
        if before is None or data["jump"] is None:
            return None
        its_inputs = len(before.controls) + len(domain.names) + len(before.states)
        return tape(data["jump"], len(states), its_inputs - inputs)

    edges = _edges(data["curve"]["edges"])
    members = rule(data["members"])
    coefficients = _array("the control", data["curve"]["chebyshev"], len(edges) - 1, -1, len(controls))
    duration = float(data["duration"])
    started = [_typed(state, int) for state in data["started"]]
    _require(
        np.isfinite(coefficients).all() and 0 < duration < math.inf,
        "the control or its duration is not finite",
    )
    _require(states and set(started) <= set(range(len(states))), "a state is unknown")
    before = _previous_stage(data, earlier, domain, states)
    _require(0 < _typed(data["mesh"]["order"], int) <= 10_000, "the order is out of range")
    settings = _settings(data["settings"])
    starts = data["member_starts"]
    matrices = _matrices(data["matrices"], len(states))
    stage = StageRecord(
        _typed(data["name"], str),
        _typed(data["ensemble"], str),
        data["previous"],
        states,
        controls,
        float(data["start_time"]),
        duration,
        Curve(edges, coefficients),
        Mesh(_edges(data["mesh"]["edges"]), data["mesh"]["order"]),
        domain,
        members,
        constants,
        _array("the sizes", data["sizes"], len(states)),
        tape(data["rates"], len(states) if matrices is None else matrices.terms),
        started,
        tape(data["initial"], len(started)),
        None if starts is None else _array("the starts", starts, len(states), members.size),
        [
            MeasureRecord(
                _typed(m["label"], str),
                tape(m["tape"], 1),
                m["is_integral"],
                measure_from_data(m["measure"]),
                band(m),
                float(m["pull"]),
                _fraction(m.get("time", 1.0)),
            )
            for m in data["measures"]
        ],
        [
            LimitRecord(
                _typed(m["label"], str),
                tape(m["tape"], 2, len(states)),
                m["is_equality"],
                m["on_path"],
                band(m),
                float(m["size"]),
                _typed(m.get("is_range", False), bool),
                _fraction(m.get("time", 1.0)),
                _number(m.get("probability")),
            )
            for m in data["limits"]
        ],
        settings,
        matrices,
        jump(before),
        algebraic := tuple(_typed(name, str) for name in data["algebraic"]),
        tape(data["algebra"], len(algebraic)),
    )
    stage.samples = rule(data["samples"])
    return stage


def _check_from_data(data: Json) -> Check:
    findings = [
        Finding(
            _typed(f["label"], str),
            _typed(f["kind"], str),
            float(f["error"]),
            float(f["allowed"]),
            stage=_typed(f["stage"], str, None),
            place={name: float(value) for name, value in f["place"].items()},
            **{key: _number(f[key]) for key in ("nlp", "simulated", "worst", "best", "time")},
            **{key: _number(f.get(key)) for key in ("sampling_error", "share", "probability", "margin")},
        )
        for f in data["findings"]
    ]
    passed = _typed(data["passed"], bool)
    causes = [_typed(cause, str) for cause in data["causes"]]
    return Check(
        passed,
        _number(data["objective"]),
        float(data["tolerance"]),
        _typed(data["points"], int),
        findings,
        causes,
    )


def _history_row(data: Json) -> dict[str, object]:
    row = {name: _typed(value, str, int, float, bool, None) for name, value in data.items()}
    return row | {"ending": Ending(row["ending"]), "simulated": _number(row["simulated"])}


def _by_time(data: Json) -> dict[str, list[tuple[float, float]]]:
    return {name: [(float(time), float(value)) for time, value in pairs] for name, pairs in data.items()}


def _source(data: Json | None) -> Json | None:
    if data is None:
        return None
    stages = {
        name: {
            "side": _typed(own["side"], int),
            "moments": _by_time(own["moments"]),
            "values": _by_time(own["values"]),
        }
        for name, own in data["stages"].items()
    }
    derived = [
        {
            "name": _typed(own["name"], str),
            "reads": [
                (_typed(kind, str), _typed(name, str), _number(time)) for kind, name, time in own["reads"]
            ],
            "tape": Tape.from_data(own["tape"], len(own["reads"])),
        }
        for own in data["derived"]
    ]
    return {"stages": stages, "derived": derived}


def _from_data(data: Json) -> Design:
    """The design in a file of any version; a damaged one raises an error."""
    stages: dict[str, StageRecord] = {}
    for entry in _typed(data["stages"], list):
        stages[entry["name"]] = _stage_from_data(entry, stages)
    _require(len(stages) == len(data["stages"]) > 0, "it has no stages, or two of one name")
    measures = sum(len(stage.measures) for stage in stages.values())
    solver = data["solver"]
    units = data["units"]
    _require(
        units is None or 0 < _typed(units["reference_hz"], int, float) < math.inf,
        "the units are not positive",
    )
    _require(units is None or all(_typed(name, str) for name in units["offsets"]), "an offset has no name")
    return Design(
        _number(data["objective"]),
        _check_from_data(data["check"]),
        Outcome(
            _typed(solver["solver"], str),
            _typed(solver["status"], str),
            _typed(solver["message"], str),
            _typed(solver["iterations"], int, None),
            float(solver["seconds"]),
            Ending(solver["ending"]),
        ),
        list(stages.values()),
        None if data["objective_tape"] is None else Tape.from_data(data["objective_tape"], measures),
        _typed(data["maximise"], bool),
        {name: _number(value) for name, value in data["variables"].items()},
        units,
        [_number(value) for value in data["starts"]],
        [_typed(note, str) for note in data["notes"]],
        Rows(map(_history_row, _typed(data["history"], list))),
        _source(data.get("source")),
    )


def read(path: PathLike) -> Design:
    """The design in a file of any released version."""
    text = read_text(path, LARGEST_FILE)
    remedy = "Restore it from a copy, or solve the model again."
    try:
        data = json.loads(text)
    except (ValueError, RecursionError) as error:
        if FORMAT in text or f'{{"format":"{FORMAT}'.startswith("".join(text.split())):
            raise FileFormatError(f"{path} is truncated or damaged ({error}). {remedy}") from None
        data = None
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise FileFormatError(
            f"{path} is not a pyomo_ensemble solution file. Give the *.solution.json that `pyomo solve` or "
            "Solution.save wrote."
        )
    version = data.get("version")
    if type(version) is int and version > VERSION:
        raise FileFormatError(
            f"{path} has format version {version}, newer than this release reads ({VERSION}). "
            "Upgrade pyomo_ensemble."
        )
    try:
        _require(type(version) is int and version >= 1, f"its version is {version!r}")
        return _from_data(migrated(data))
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, OverflowError) as error:
        fault = f"{error} is missing" if isinstance(error, KeyError) else error
        raise FileFormatError(f"{path} is damaged: {fault}. {remedy}") from None
