from .exporting import export as export
from .formats import read_shape as read_shape
from .scoring import profile as profile
from .shape import Shape as Shape
from .specification import Specification as Specification
from .units import Units as Units
