import ast
import subprocess
import sys

import pytest
from problems import ROOT

import pyomo_ensemble as pe


def test_an_editor_sees_the_public_names(tmp_path):
    api = pytest.importorskip("mypy.api")
    program = tmp_path / "program.py"
    program.write_text("import pyomo_ensemble as pe\nreveal_type(pe.solve(None))\npe.Unifrom(0, 1)\n")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(ROOT)
        report = api.run([str(program), "--follow-imports=silent"])[0]
    assert 'Revealed type is "pyomo_ensemble.solution.Solution"' in report
    assert 'has no attribute "Unifrom"' in report


def test_the_entry_point_is_light():
    heavy = {"casadi", "idaes", "llvmlite", "scipy", "pint"}
    code = f"import sys, pyomo_ensemble.cli.entry; print({heavy} & set(sys.modules))"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "set()"
    )


def test_no_line_packs_several_assignments():
    packed = [
        f"{path.name}:{node.lineno}"
        for path in (ROOT / "pyomo_ensemble").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Assign)
        and (
            len(node.targets) > 1
            or all(isinstance(side, ast.Tuple) for side in (node.targets[0], node.value))
        )
    ]
    assert not packed


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    for module in (pe, pe.systems, pe.pulses):
        assert not [
            name for name in module.__all__ if not getattr(module, name) or f"`{name}" not in reference
        ]
