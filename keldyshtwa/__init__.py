"""From a Lindbladian, through the Keldysh path integral, to stochastic equations in JAX.

The names listed in `__all__` are the public interface. JAX is imported on first use of a
function that integrates.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import couplings
from .algebra.evaluation import sampled
from .algebra.symbols import indices, t
from .operators.channel import Channel
from .operators.model import Model
from .operators.operator import Operator, Sum, boson, sminus, splus, sx, sy, sz
from .pathintegral.action import Action
from .pathintegral.decoupled import DecoupledAction
from .pathintegral.derivation import Derivation, derive
from .pathintegral.lindblad import step_weight
from .pathintegral.stepweight import StepWeight, left, right, sandwich
from .phasespace.space import dot
from .phasespace.weyl import fields, star, symbol
from .stochastic.comparison import Comparison, compare
from .stochastic.correspondence import correspondence_sde
from .stochastic.positivity import NegativeDiffusionError
from .stochastic.sde import SDE
