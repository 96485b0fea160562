"""From a Lindbladian, through the Keldysh path integral, to stochastic equations in JAX.

The names listed in `__all__` are the public interface. JAX is imported on first use of a
function that integrates. The examples in the docstrings assume `import keldyshtwa as kt`,
`import numpy as np` and `import sympy as sp`. A label such as `eq:ell` names an equation of
Hartmann et al., "Truncated Wigner Approximation for Spins in Continuous Phase Space".
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import couplings, observables, states
from .algebra.samples import sampled
from .algebra.symbols import indices, t
from .fromqutip.conversion import from_qutip
from .gaussian.fluctuations import Fluctuations, fluctuations
from .instantons.instanton import instanton
from .operators.channel import Channel
from .operators.families import Levels, Spin, levels, spin
from .operators.letters import boson, fields, responses, sminus, splus, sx, sy, sz
from .operators.model import Model
from .operators.operator import Operator
from .operators.summation import Sum
from .pathintegral.action import Action
from .pathintegral.decoupled import DecoupledAction
from .pathintegral.derivation import Derivation, derive
from .pathintegral.lindblad import step_weight
from .pathintegral.sides import left, right, sandwich
from .pathintegral.stepweight import StepWeight
from .phasespace.space import dot
from .phasespace.weyl import star, symbol
from .product_comparison import ProductComparison, compare_products
from .stochastic.comparison import Comparison, compare
from .stochastic.correspondence import correspondence_sde
from .stochastic.positivity import NegativeDiffusionError
from .stochastic.record import Dropped
from .stochastic.sde import SDE
from .verification.report import Verification, verify

if TYPE_CHECKING:
    from . import plot
    from .numerics.exact.gibbs import exact_thermal
    from .numerics.exact.master import exact
    from .numerics.exact.regression import exact_correlate
    from .numerics.results.combining import merge
    from .numerics.results.final import FinalState
    from .numerics.results.loading import load
    from .numerics.results.result import Result
    from .numerics.results.storage import FileFormatError
    from .numerics.tasks.correlation.correlate import correlate
    from .numerics.tasks.realtime.diagnosis import DivergenceError
    from .numerics.tasks.simulation.simulate import simulate
    from .numerics.tasks.steady.steady_state import steady_state
    from .numerics.tasks.thermal.thermal import thermal

__version__ = "0.1.0"

_ON_FIRST_USE = {
    "DivergenceError": "numerics.tasks.realtime.diagnosis",
    "FileFormatError": "numerics.results.storage",
    "FinalState": "numerics.results.final",
    "Result": "numerics.results.result",
    "correlate": "numerics.tasks.correlation.correlate",
    "exact": "numerics.exact.master",
    "exact_correlate": "numerics.exact.regression",
    "exact_thermal": "numerics.exact.gibbs",
    "load": "numerics.results.loading",
    "merge": "numerics.results.combining",
    "simulate": "numerics.tasks.simulation.simulate",
    "steady_state": "numerics.tasks.steady.steady_state",
    "thermal": "numerics.tasks.thermal.thermal",
}

__all__ = [
    "Action",
    "Channel",
    "Comparison",
    "DecoupledAction",
    "Derivation",
    "DivergenceError",
    "Dropped",
    "FileFormatError",
    "FinalState",
    "Fluctuations",
    "Levels",
    "Model",
    "NegativeDiffusionError",
    "Operator",
    "ProductComparison",
    "Result",
    "SDE",
    "Spin",
    "StepWeight",
    "Sum",
    "Verification",
    "boson",
    "compare",
    "compare_products",
    "correlate",
    "correspondence_sde",
    "couplings",
    "derive",
    "dot",
    "exact",
    "exact_correlate",
    "exact_thermal",
    "fields",
    "fluctuations",
    "from_qutip",
    "indices",
    "instanton",
    "left",
    "levels",
    "load",
    "merge",
    "observables",
    "plot",
    "responses",
    "right",
    "sampled",
    "sandwich",
    "simulate",
    "sminus",
    "spin",
    "splus",
    "star",
    "states",
    "steady_state",
    "step_weight",
    "sx",
    "sy",
    "symbol",
    "sz",
    "t",
    "thermal",
    "verify",
]


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module(".plot", __name__)
    if name in _ON_FIRST_USE:
        return getattr(import_module(f".{_ON_FIRST_USE[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
