"""`pyomo ensemble solvers` and `pyomo ensemble example`."""

from __future__ import annotations

import argparse
from importlib import resources
from pathlib import Path

from pyomo_ensemble.common.errors import ModelError, unknown_name
from pyomo_ensemble.common.files import refuse_to_replace, say, write_atomically

_OTHERS = {
    "pounce": "pip install pounce-solver",
    "ipopt_l1": "idaes get-extensions",
    "bonmin": "idaes get-extensions",
    "couenne": "idaes get-extensions",
    "knitroampl": "from its vendor, Artelys",
    "conopt": "from its vendor, with AMPL",
    "snopt": "from its vendor, with AMPL",
}


def solvers(arguments: argparse.Namespace) -> None:
    from pyomo_ensemble.nlp.ipopt.library import version
    from pyomo_ensemble.nlp.methods.executables import find_executable

    bundled = f"IPOPT {version()} from the casadi wheel"
    executable = find_executable("ipopt")
    hint = "; for an executable with HSL, run `idaes get-extensions` or put ipopt on the PATH"
    say(f"{'ensemble':<11} available  reduced space, with {bundled}")
    say(f"{'ipopt':<11} available  full space, with {executable or bundled + hint}")
    for name, source in _OTHERS.items():
        path = find_executable(name)
        say(f"{name:<11} {f'available  full space, with {path}' if path else f'missing    get it: {source}'}")
    say("Any other NLP solver that Pyomo knows works too; `pyomo help --solvers` lists those.")


def _tables_read_by(source: bytes, target: Path) -> dict[Path, bytes]:
    """The shipped tables that a model file names, by their paths beside its copy."""
    return {
        target.with_name(table.name): table.read_bytes()
        for table in resources.files("pyomo_ensemble.data").iterdir()
        if table.name.endswith(".csv") and table.name.encode() in source
    }


def example(arguments: argparse.Namespace) -> None:
    """Copies a shipped model file with its data; with no name, lists them."""
    folder = resources.files("pyomo_ensemble.models")
    files = {
        f.name[:-3]: f
        for f in sorted(folder.iterdir(), key=lambda f: f.name)
        if f.name.endswith(".py") and f.name[0] != "_"
    }
    if arguments.name is None:
        for name, file in files.items():
            say(f"{name:<20} {file.read_text('utf-8').splitlines()[0].strip(chr(34))}")
        return
    name = arguments.name.removesuffix(".py")
    if name not in files:
        raise ModelError(unknown_name("pyomo_ensemble", "example", name, files))
    target = Path(arguments.out or f"{name}.py")
    source = files[name].read_bytes()
    target = target / f"{name}.py" if target.is_dir() else target
    copies = {target: source} | _tables_read_by(source, target)
    for path, content in copies.items():
        refuse_to_replace(path, arguments.force or (path.is_file() and path.read_bytes() == content))
    for path, content in copies.items():
        write_atomically(path, content)
    say(f"Wrote {' and '.join(map(str, copies))}. Solve it with: pyomo solve --solver=ensemble {target}")
