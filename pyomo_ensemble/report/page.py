"""The report as one HTML page with its pictures inside, and its short form for notebooks."""

from __future__ import annotations

import base64
import re
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from pyomo_ensemble.common.files import PathLike, write_atomically
from pyomo_ensemble.report.controls import controls_figure
from pyomo_ensemble.report.members import findings_of
from pyomo_ensemble.report.profiles import profile_figure
from pyomo_ensemble.report.style import rendered, time_axis
from pyomo_ensemble.report.trajectories import trajectories_figure
from pyomo_ensemble.results.design import Design
from pyomo_ensemble.simulation.records import StageRecord

_MOST_ATTEMPTS = 15  # that are shown without a click
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff; max-width: 62rem;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #d8dee4 }
.scroll { overflow-x: auto; overflow-wrap: normal }
.small { font-size: 0.85rem } .small td, .small th { padding-right: 0.8rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: 0.8rem 0 }
th, td { padding: 0.25rem 1.4rem 0.25rem 0; border-bottom: 1px solid #e6eaee; text-align: left }
"""


def _breakable(text: str) -> str:
    """As HTML, in which a long path may be broken at its dots."""
    return re.sub(r"\S{40,}", lambda word: word[0].replace(".", ".<wbr>"), escape(text))


def _table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def row(tag: str, cells: Sequence[object]) -> str:
        return (
            "<tr>"
            + "".join(f'<{tag} style="text-align: left">{_breakable(str(cell))}</{tag}>' for cell in cells)
            + "</tr>"
        )

    body = row("th", headings) + "".join(row("td", cells) for cells in rows)
    return f'<div class="scroll"><table>{body}</table></div>'


def _image(figure: Figure, description: str) -> str:
    data = base64.b64encode(rendered(figure, "png")).decode()
    return f'<img alt="{escape(description)}" style="max-width: 100%" src="data:image/png;base64,{data}">'


def _paragraphs(lines: Iterable[str]) -> str:
    return "".join(f"<p>{escape(line)}</p>" for line in lines)


def _check(solution: Design) -> str:
    check = solution.check
    colours = "#116329; background: #dafbe1" if check.passed else "#a40e26; background: #ffebe9"
    verdict = f'<p style="color: {colours}; padding: 0.6em 1em; font-weight: 600">{escape(check.verdict)}</p>'
    rows = check.rows(solution.units)
    figures = [row for row in rows if row[2]]
    limits = [(label, remark) for label, _, simulated, remark in rows if not simulated]
    tables = _table(("", "NLP", "simulated", ""), figures) * bool(figures)
    tables += _table(("limit", "and where it is tightest"), limits) * bool(limits)
    return verdict + _paragraphs(check.causes) + tables


def _settings(solution: Design) -> str:
    rows = []
    for group in solution._alike():
        settings = solution.settings[group[0].name]
        name = group[0].name + (f" and {len(group) - 1} like it" if group[1:] else "")
        time = time_axis(solution, settings["duration"])
        duration = f"{settings['duration'] * time.factor:.6g} {time.unit}"
        rows.append((name, duration, *(settings[key] for key in ("control", "segments", "order", "members"))))
    table = _table(("stage", "duration", "control", "segments", "order", "members"), rows)
    variables = (
        _table(("variable", "value"), list(solution.variables.items())[:40]) if solution.variables else ""
    )
    return table + variables + _paragraphs([str(solution.solver), *solution.notes])


def _history(solution: Design) -> str:
    """A row for each attempt. A long table is folded away."""

    def cells(row: Mapping[str, Any]) -> list[object]:
        verdict = {True: "passed", False: "failed", None: "not in full"}[row.get("passed")]
        return [
            *(
                row.get(key, "")
                for key in ("attempt", "tried", "why", "method", "segments", "members", "iterations")
            ),
            row["ending"],
            "" if row["simulated"] is None else f"{row['simulated']:.8g}",
            verdict + ", delivered" * bool(row.get("delivered")),
        ]

    rows = [["" if cell is None else cell for cell in cells(row)] for row in solution.history]
    headings = [
        "attempt",
        "tried",
        "why",
        "method",
        "segments",
        "members",
        "iterations",
        "ending",
        "simulated",
        "check",
    ]
    opened = " open" * (len(rows) <= _MOST_ATTEMPTS)
    summary = f"{len(rows)} {'attempt' if len(rows) == 1 else 'attempts'}"
    return f'<details{opened} class="small"><summary>{summary}</summary>{_table(headings, rows)}</details>'


def notebook_html(solution: Design) -> str:
    controls = _image(controls_figure(solution), "The controls")
    return f"<div>{_check(solution)}{controls}{_settings(solution)}</div>"


def _pictured(solution: Design) -> list[StageRecord]:
    """Of a long train, only the last stage, and those with figures that are unlike the others."""
    ends = [chain[-1] for chain in solution._chains()]
    groups = solution._alike()
    is_short = len(groups) == len(solution._shown)
    firsts = [group[0] for group in groups if len(group) == 1 and (is_short or group[0].measures)]
    return [stage for stage in solution._shown if stage in ends or stage in firsts]


def write_report(solution: Design, path: PathLike) -> Path:
    """Writes the check, the settings and the pictures as one page, and gives its path."""
    title = escape(Path(path).stem)
    parts = [
        f"<h1>{title}</h1>",
        _check(solution),
        "<h2>Controls</h2>",
        _image(controls_figure(solution), "The controls"),
    ]
    for stage in _pictured(solution):
        parts.append(f"<h2>Result of stage “{escape(stage.name)}”</h2>")
        own = [finding for finding in findings_of(solution, [stage]) if finding.simulated is not None]
        parts.append(
            _paragraphs(
                f"{f.label}: {f.kind} {f.simulated:.6g}; {f.remark(solution.units)}".rstrip("; ") for f in own
            )
        )
        parts.append(
            _image(profile_figure(solution, stage.name), f"The result of {stage.name} over the parameters")
        )
    parts.append("<h2>Trajectories</h2>")
    for chain in solution._chains():
        parts.append(
            _image(trajectories_figure(solution, chain[-1].name), f"States up to the end of {chain[-1].name}")
        )
    parts += ["<h2>How the solve went</h2>", _history(solution)] if solution.history else []
    parts += ["<h2>Settings</h2>", _settings(solution)]
    head = (
        '<meta charset="utf-8"><meta name="generator" content="pyomo_ensemble">'
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">'
        f"<title>{title}</title><style>{_STYLE}</style>"
    )
    body = "\n".join(parts)
    return write_atomically(
        path, f'<!doctype html>\n<html lang="en"><head>{head}</head>\n<body>\n{body}\n</body></html>\n'
    )
