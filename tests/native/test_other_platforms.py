"""Kernels are written and compiled as on other platforms, and their calls are read from the assembly."""

import re

import llvmlite.binding as llvm
import pytest

from pyomo_ensemble.native import emit

# By triple: Python's name for the platform, and the stack probe that its runtime provides.
PLATFORMS = {
    "x86_64-pc-windows-msvc-elf": ("win32", {"__chkstk"}),
    "arm64-apple-darwin": ("darwin", set()),
    "aarch64-unknown-linux-gnu": ("linux", set()),
}


def kernel_with_a_large_frame():
    k = emit.Kernel()
    scratch = k.local(emit.VECTOR, 200)
    values = k.array("values", emit.VECTOR, 0)
    for n in k.range(k.integer("count")):
        scratch[n] = k.operate("tanh", values[n])
    values[0] = scratch[k.integer("pick")]
    return k


@pytest.mark.parametrize("triple", PLATFORMS)
def test_a_large_frame_calls_only_what_the_platform_has(triple, monkeypatch):
    platform, probes = PLATFORMS[triple]
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    with monkeypatch.context() as patch:
        patch.setattr("sys.platform", platform)
        module = llvm.parse_assembly(kernel_with_a_large_frame().source())
    module.triple = triple
    assembly = llvm.Target.from_triple(triple).create_target_machine(codemodel="small").emit_assembly(module)
    called = set(re.findall(r'^\s+(?:callq?|bl)\s+"?([\w-]+)', assembly, re.MULTILINE))
    assert called == {"_tanh" if platform == "darwin" else "tanh"} | probes
