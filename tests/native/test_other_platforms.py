"""Kernels are written and compiled as on other platforms, and their calls are read from the assembly."""

import re

import llvmlite.binding as llvm
import pyomo.environ as pyo
import pytest
from problems import effort, inversion, shipped, solve

import pyomo_ensemble as pe
from pyomo_ensemble.native import emit, jit
from pyomo_ensemble.tracing.tape import OPERATIONS

# What every C library has had since C99.
STANDARD = set(
    [
        "malloc",
        "free",
        "memset",
        "memcpy",
        "memmove",
        "fmax",
        "fmin",
        "fma",
        "floor",
        "ceil",
        "rint",
        "nearbyint",
        "sqrt",
        "pow",
        "exp",
        "exp2",
        "ldexp",
        "log",
        "sin",
        "cos",
        "tan",
        "asin",
        "acos",
        "atan",
        "sinh",
        "cosh",
        "tanh",
        "asinh",
        "acosh",
        "atanh",
    ]
)
# By triple: Python's name for the platform, a processor, and what its own libraries add.
PLATFORMS = {
    "x86_64-pc-windows-msvc-elf": ("win32", "x86-64", {"__chkstk"}),
    "arm64-apple-darwin": ("darwin", "apple-m1", {"bzero", "memset_pattern16", "__sincos_stret", "__exp10"}),
    "aarch64-unknown-linux-gnu": ("linux", "generic", {"sincos", "exp10"}),
}
BINARY = ("add", "sub", "mul", "div", "pow", "lt", "le", "eq", "when")


def kernel_with_every_operation():
    """Its frame is several pages, and the optimiser may rewrite its powers."""
    k = emit.Kernel()
    scratch = k.local(emit.VECTOR, 200)
    values = k.array("values", emit.VECTOR, 0)
    for n in k.range(k.integer("count")):
        results = [k.operate(name, *[values[n], values[0]][: 1 + (name in BINARY)]) for name in OPERATIONS]
        scratch[n] = sum(results) + k.operate("pow", 2.0, values[n]) + k.operate("pow", 10.0, values[n])
    values[0] = scratch[k.integer("pick")]
    return k


def stiff_plant():
    table = pe.Lookup([0, 1, 2, 3], [0, 1, 3, 4])
    m = pyo.ConcreteModel()
    m.members = pe.Ensemble(k=pe.Uniform(2000, 3000, order=2))

    def rates(t, x, u, s):
        return {"a": s.k * (table(x.b) - x.a), "b": u.u - pyo.exp(x.a)}

    plant = pe.System(("a", "b"), ("u",), rates)
    m.run = pe.Stage(plant, m.members, duration=1, initial={"a": 1, "b": 1})
    m.cost = pyo.Objective(expr=m.run.terminal(lambda x, s: (x.a - 2) ** 2) + effort(m.run))
    return m


@pytest.fixture(scope="module")
def kernels(tmp_path_factory):
    """Those of Newton's method, the search and the check."""
    written = [kernel_with_every_operation()]
    source = emit.Kernel.source
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYOMO_ENSEMBLE_CACHE", str(tmp_path_factory.mktemp("cache")))
        patch.setattr(emit.Kernel, "source", lambda k: written.append(k) or source(k))
        jit.compiled.cache_clear()
        solve(inversion(), refine=False)
        solve(inversion(), refine=False, good_enough=-0.5)
        solve(stiff_plant(), refine=False)
        solve(shipped("qubit_gate"), max_iter=2, refine=False)
    return written


@pytest.mark.parametrize("triple", PLATFORMS)
def test_kernels_call_only_what_the_platform_has(kernels, triple, monkeypatch):
    platform, processor, own = PLATFORMS[triple]
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple(triple).create_target_machine(processor, codemodel="small")
    called = set()
    for kernel in kernels:
        with monkeypatch.context() as patch:
            patch.setattr("sys.platform", platform)
            source = kernel.source()
        assembly = machine.emit_assembly(jit.optimised(source, machine))
        targets = re.findall(r'^\s+(?:callq?|jmp|bl?)\s+"?([\w.-]+)', assembly, re.MULTILINE)
        labels = re.findall(r'^"?([\w.-]+)"?:', assembly, re.MULTILINE)
        called |= {name.removeprefix("_" * (platform == "darwin")) for name in set(targets) - set(labels)}
    assert len(kernels) > 4 and {"tanh", "malloc"} <= called <= STANDARD | own
    if platform == "win32":
        assert called - set(jit.C_FUNCTIONS) == {"__chkstk"}
