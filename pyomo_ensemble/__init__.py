"""One checked open-loop control for a continuum of systems, by pseudospectral collocation in Pyomo.

The public names are in `__init__.pyi`. They load on first use, since every `pyomo` command imports this.
"""

import lazy_loader

from pyomo_ensemble.common.version import __version__ as __version__
from pyomo_ensemble.plugins.registration import register_solvers

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

register_solvers()
