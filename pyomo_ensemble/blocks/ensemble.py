"""The family of systems, and its members."""

from __future__ import annotations

import itertools

import pyomo.environ as pyo
from pyomo.core.base.block import ScalarBlock

from pyomo_ensemble.blocks.deferred import private
from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.memory import out_of_memory
from pyomo_ensemble.common.types import Block, Expression
from pyomo_ensemble.parameters.distributions.base import Distribution
from pyomo_ensemble.parameters.distributions.choice import ScipyDiscrete, ScipyDistribution, as_distribution
from pyomo_ensemble.parameters.distributions.correlated import Correlated
from pyomo_ensemble.parameters.distributions.noise import Noise
from pyomo_ensemble.parameters.distributions.table import Table
from pyomo_ensemble.parameters.grids import Sobol, SparseGrid
from pyomo_ensemble.parameters.population import NamedFactors, Population


class Ensemble(ScalarBlock):
    """The systems that one control must serve, as a Pyomo block.

    parameters: by name, each a distribution, a noise, a number, or a Pyomo `Var` or mutable `Param` that all
        members share.
    sources: any `Table` or `Correlated`; and `SparseGrid()` or `Sobol()` in place of the grid that is chosen.

    The block holds `members`, `parameter[name, member]` and `weight[member]`. The weights sum to 1.

    >>> m = pyo.ConcreteModel()
    >>> m.spins = Ensemble(omega=pe.Uniform(-1, 1, order=2), eps=1)
    >>> [m.spins.parameter["omega", member] for member in m.spins.members]
    [-1.0, 0.0, 1.0]
    """

    def __init__(
        self,
        /,
        *sources: Table | Correlated | SparseGrid | Sobol,
        **parameters: Distribution | Noise | ScipyDistribution | ScipyDiscrete | float | Expression,
    ) -> None:
        super().__init__()
        grids = [source for source in sources if isinstance(source, SparseGrid | Sobol)]
        tables = [source for source in sources if isinstance(source, Table)]
        groups = [source for source in sources if isinstance(source, Correlated)]
        if len(grids) > 1 or len(grids) + len(tables) + len(groups) < len(sources):
            raise ModelError(
                "Ensemble: name each parameter, as in Ensemble(omega=Uniform(-1, 1)). Only a Table, a "
                "Correlated, and one of SparseGrid() and Sobol(), go without a name."
            )
        shared = {name: value for name, value in parameters.items() if inputs.is_pyomo(value)}
        noises = {name: value for name, value in parameters.items() if isinstance(value, Noise)}
        factors: NamedFactors = [(table.names, table) for table in tables]
        factors += [((name,), part) for group in groups for name, part in zip(group.names, group.parts)]
        factors += [
            ((name,), as_distribution(f"Ensemble: {name}", value))
            for name, value in parameters.items()
            if name not in shared and not isinstance(value, Noise)
        ]
        with out_of_memory("The Ensemble"):
            self._population = Population(factors, grids[0] if grids else None, noises, groups)
        self._population.shared = shared

    def construct(self, data: object = None) -> None:
        if not self.is_constructed():
            super().construct(data)
            self.parameter_names = pyo.Set(initialize=self._population.parameters)
            self.members = pyo.Set(dimen=1)
            publish(self)


def publish(ensemble: Block) -> None:
    """Shows the population's present members as Pyomo components."""
    rule = ensemble._population.rule
    names = ensemble._population.parameters
    values = ensemble._population.domain.values_of(rule.points)[:, : len(names)]
    for name in ("weight", "parameter"):
        if ensemble.component(name) is not None:
            ensemble.del_component(name)
    ensemble.members.set_value(range(rule.size))
    ensemble.weight = pyo.Param(ensemble.members)
    ensemble.parameter = pyo.Param(ensemble.parameter_names, ensemble.members)
    private.fill_parameter(ensemble.weight, enumerate(rule.weights.tolist()))
    private.fill_parameter(
        ensemble.parameter, zip(itertools.product(names, range(rule.size)), values.T.ravel().tolist())
    )
