"""Forward models. Users write them for one particle; they are run for a whole ensemble."""

from jenkf.models.base import AbstractModel
from jenkf.models.black_box import BlackBox
from jenkf.models.events import Event
from jenkf.models.function import Function
from jenkf.models.ode import ODE
from jenkf.models.steady import SteadyState

__all__ = ["ODE", "AbstractModel", "BlackBox", "Event", "Function", "SteadyState"]
