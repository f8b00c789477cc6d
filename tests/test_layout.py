import ast
import subprocess
import sys

from problems import ROOT

import pyomo_ensemble as pe

LAYERS = [
    "spectral",
    "native",
    "modeling",
    "systems",
    "results",
    "solvers",
    "studies",
    "pulses",
    "report",
    "cli",
]


def test_imports_point_down():
    for rank, layer in enumerate(LAYERS):
        for path in (ROOT / "pyomo_ensemble" / layer).rglob("*.py"):
            modules = {
                node.module
                for node in ast.walk(ast.parse(path.read_text()))
                if isinstance(node, ast.ImportFrom)
            }
            upward = {
                m
                for m in modules
                for higher in LAYERS[rank + 1 :]
                if m.startswith(f"pyomo_ensemble.{higher}")
            }
            assert not upward, path


def test_the_entry_point_is_light():
    heavy = {"casadi", "idaes", "llvmlite", "scipy", "pint"}
    code = f"import sys, pyomo_ensemble.cli.entry; print({heavy} & set(sys.modules))"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "set()"
    )


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text()
    for module in (pe, pe.systems, pe.pulses):
        assert not [
            name for name in module.__all__ if not getattr(module, name) or f"`{name}" not in reference
        ]
