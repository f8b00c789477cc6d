"""The arguments of `pyomo ensemble`."""

from __future__ import annotations

import re
from argparse import ArgumentParser

from pyomo_ensemble.common.defaults import HOPS, STARTS, TOLERANCE


def _solver_arguments(parser: ArgumentParser, starts: int | None, tolerance: float = 1e-4) -> None:
    group = parser.add_argument_group("solving")
    group.add_argument("--solver", default="ensemble", help="default: ensemble")
    group.add_argument(
        "--tolerance", type=float, default=tolerance, help=f"of the check (default: {tolerance:g})"
    )
    group.add_argument("--solver-options", default="", metavar="'NAME=VALUE ...'")
    group.add_argument(
        "--time-limit", type=float, metavar="SECONDS", help="for each design; the best so far is kept"
    )
    if starts:
        group.add_argument("--starts", type=int, default=starts, help=f"seeded starts (default: {starts})")
        group.add_argument("--seed", type=int, default=0)
        group.add_argument("--workers", type=int, help="local processes (default: one for each core)")
        group.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")


def _pulse_arguments(parser: ArgumentParser, designing: bool) -> None:
    """Those of a Specification, which `design` and `profile` share."""
    group = parser.add_argument_group("the pulse (every number needs its unit)")
    group.add_argument(
        "--target",
        required=True,
        help="inversion, excitation (+z to +x), saturation, transfer, rotation or refocusing",
    )
    group.add_argument("--bandwidth", required=True, help="the full width, as 25kHz or 160ppm")
    group.add_argument("--rf-max", required=designing, help="the peak RF, as 15.5kHz or 18uT")
    group.add_argument("--nucleus", help="for RF in tesla, as 1H")
    group.add_argument("--duration", required=designing, help="as 125us")
    group.add_argument("--rf-spread", help="5%% means +/-5%% (default: 0%%)")
    group.add_argument(
        "--rf-table", metavar="CSV", help="measured RF scales, with a weight column if it has one"
    )
    group.add_argument("--centre", "--center", "--offset", help="the middle of the band (default: 0Hz)")
    group.add_argument("--spectrometer", help="the nucleus's frequency, for ppm, as 600MHz")
    group.add_argument("--from", dest="start", help="a transfer's start: x, -y, z or 1,0,1 (default: z)")
    group.add_argument("--to", dest="end", help="a transfer's end")
    group.add_argument("--axis", help="a rotation's axis (default: x)")
    group.add_argument("--angle", help="a rotation's angle, as 90deg")
    group.add_argument(
        "--stop-band",
        action="append",
        default=[],
        metavar="LOW:HIGH",
        help="offsets that keep their Mz; may be repeated",
    )
    group.add_argument(
        "--stop-outside", metavar="WIDTH", help="every spin beyond this full width keeps its Mz"
    )
    group.add_argument("--rf-rms", help="a limit on power, as RMS amplitude")
    group.add_argument("--flip", help="an excitation's angle (default: 90deg)")
    group.add_argument(
        "--phase", type=str.lower, help="after an excitation: fixed (default), linear in the offset, or free"
    )
    group.add_argument("--t1", "--T1", help="longitudinal relaxation time")
    group.add_argument("--t2", "--T2", help="transverse relaxation time")
    if designing:
        group.add_argument(
            "--worst-case", action="store_true", help="raise the worst spin instead of the mean"
        )
        group.add_argument("--constant-amplitude", action="store_true", help="design only the phase")
        group.add_argument("--smooth-ends", action="store_true", help="ramp up from zero and down to it")


def add_commands(root: ArgumentParser) -> None:
    """Each command names its function as `run`, so that nothing heavy loads before it is chosen."""
    commands = root.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, run: str, summary: str, replaces: bool = False) -> ArgumentParser:
        parser = commands.add_parser(name, help=summary, description=summary[0].upper() + summary[1:] + ".")
        parser.set_defaults(run=run, parser=parser)
        # So that -5kHz and -z are values, not options.
        parser._negative_number_matcher = re.compile(r"-(\.?\d|[xyz]$)")
        if replaces:
            parser.add_argument(
                "--force", "--overwrite", action="store_true", help="replace a file that exists"
            )
        return parser

    command("solvers", "catalogue.solvers", "list the solvers that are available, and how to get the rest")
    example = command("example", "catalogue.example", "copy a shipped model file here, or list them", True)
    example.add_argument("name", nargs="?")
    example.add_argument("--out", help="default: NAME.py")

    design = command("design", "pulses.design", "design an RF pulse from a specification", True)
    _pulse_arguments(design, True)
    design.add_argument("--out", metavar="JSON", help="the solution file")
    design.add_argument(
        "--write-model", metavar="PY", help="write the equivalent model file; without --out, only that"
    )
    design.add_argument(
        "--hops", type=int, default=HOPS, help=f"times that the best start is disturbed (default: {HOPS})"
    )
    _solver_arguments(design, STARTS, TOLERANCE)

    export = command("export", "pulses.export", "write a solution's control as a shape file", True)
    export.add_argument("solution")
    export.add_argument(
        "--format", required=True, type=str.lower, help="bruker, varian, siemens, simpson, pulseq or csv"
    )
    export.add_argument("--out", required=True)
    export.add_argument("--points", type=int, help="the number of equal steps")
    export.add_argument(
        "--raster", help="the length of a step, as 0.5us; for pulseq, the scanner's RF raster"
    )
    export.add_argument("--stage", help="one stage (default: the chain, joined)")
    export.add_argument("--duration", help="gives a scale to a solution without units")
    export.add_argument("--rf-max", help="the same, by the peak RF")
    export.add_argument("--nucleus", help="for --rf-max in tesla, as 1H")
    export.add_argument("--angle", help="the flip angle that the header is for (default: the design's)")
    export.add_argument("--title")
    export.add_argument(
        "--channel",
        action="append",
        default=[],
        metavar="NAME=X,Y",
        help="the controls of an RF channel; may be repeated",
    )
    export.add_argument(
        "--gradient",
        action="append",
        default=[],
        metavar="CONTROL[:AXIS]=AMOUNT",
        help="for pulseq: what 1 is, as g=14.1mT/m; or z=14.1mT/m for a constant one",
    )
    export.add_argument("--dead-time", help="for pulseq (default: 100us)")
    export.add_argument("--ringdown", help="for pulseq (default: 60us)")
    export.add_argument("--conjugate", action="store_true", help="negate the phases")

    profile = command("profile", "pulses.profile", "score and compare shapes or solutions", True)
    profile.add_argument("files", nargs="+", metavar="FILE")
    _pulse_arguments(profile, False)
    profile.add_argument("--stage", help="one stage of a solution")
    profile.add_argument("--conjugate", action="store_true", help="negate the shapes' phases")
    profile.add_argument("--format", type=str.lower, help="for a file that does not show its own")
    profile.add_argument("--columns", metavar="x,y,dt", help="what the columns of a plain table hold")
    profile.add_argument("--pulse", type=int, metavar="NUMBER", help="one of a sequence's pulses")
    profile.add_argument("--plot", metavar="PNG", help="draw the profiles")

    report = command("report", "pulses.report", "write a solution's report as one HTML page", True)
    report.add_argument("solution")
    report.add_argument("--out", help="default: the solution's name with .html")

    convergence = command(
        "convergence", "studies.convergence", "tabulate the objective over time and parameter orders", True
    )
    convergence.add_argument("model")
    convergence.add_argument("--orders", default="2,3,4", help="default: 2,3,4")
    convergence.add_argument("--parameter-orders", default="1,2,4,8", help="default: 1,2,4,8")
    convergence.add_argument("--out", metavar="CSV")
    _solver_arguments(convergence, None)

    sweep = command(
        "sweep", "studies.sweep", "solve a model over a grid of settings, or find the shortest duration"
    )
    sweep.add_argument("model", help="a file with a function that builds the model")
    sweep.add_argument("--function", default="build", help="default: build")
    sweep.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=A,B,...",
        help="a setting's values; may be repeated",
    )
    sweep.add_argument(
        "--shortest", metavar="NAME=LOW,HIGH", help="find the least value that reaches --quality"
    )
    sweep.add_argument("--quality", type=float, help="the simulated objective to reach")
    sweep.add_argument(
        "--precision", type=float, default=0.01, help="of --shortest, relative (default: 0.01)"
    )
    sweep.add_argument("--out", metavar="FOLDER", help="default: the model's name with .sweep")
    _solver_arguments(sweep, 1)

    diagnose = command(
        "diagnose", "studies.diagnose", "report degrees of freedom, scaling, evaluation errors and violations"
    )
    diagnose.add_argument("model")
    diagnose.add_argument(
        "--solve", action="store_true", help="at the solver's last iterate instead of the first guess"
    )
    _solver_arguments(diagnose, None)
