"""Each public name explains its arguments, and the examples run."""

import doctest
import inspect
import re
import sys

import pyomo.environ as pyo
import pytest

import pyomo_ensemble as pe

PUBLIC = {
    name: value
    for module in (pe, pe.systems, pe.pulses)
    for name in module.__all__
    if not inspect.ismodule(value := getattr(module, name))
}
METHODS = {
    f"{owner.__name__}.{name}": method
    for owner in (
        pe.Stage,
        pe.Solution,
        pe.Waveform,
        pe.pulses.Units,
        pe.pulses.Shape,
        pe.pulses.Specification,
    )
    for name, method in inspect.getmembers(owner, inspect.isfunction)
    if method.__module__.startswith("pyomo_ensemble") and not name.startswith("_") and name != "construct"
}
MAIN = (
    "System Ensemble Stage Solution Waveform Table solve check from_dae gate Specification export read_shape"
)


@pytest.mark.parametrize("name", [*PUBLIC, *METHODS])
def test_a_docstring_names_each_argument(name):
    value = (PUBLIC | METHODS)[name]
    assert value.__doc__
    is_made_by_users = value is not pe.Ending and not (
        inspect.isclass(value) and issubclass(value, Exception)
    )
    arguments = inspect.signature(value).parameters if is_made_by_users else ()
    wanted = (argument for argument in arguments if argument != "self" and not argument.startswith("_"))
    assert not [argument for argument in wanted if not re.search(rf"\b{argument}\b", value.__doc__)]


@pytest.mark.parametrize(
    "name", [n for n, value in PUBLIC.items() if n in MAIN.split() or ">>>" in value.__doc__]
)
def test_the_example_runs(name):
    value = PUBLIC[name]
    names = vars(sys.modules[value.__module__]) | {"pe": pe, "pyo": pyo}
    failed, tried = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(value.__doc__, names, name, None, 0)
    )
    assert tried and not failed
