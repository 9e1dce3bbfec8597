"""Systemic risk measures and fair allocations, with proven bounds.

The names in `__all__` are the public interface. Each is imported on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from srm_lightning.version import VERSION

if TYPE_CHECKING:
    from srm_lightning.api.collect import collect as collect
    from srm_lightning.api.compare import compare as compare
    from srm_lightning.api.explain import explain as explain
    from srm_lightning.api.load import load as load
    from srm_lightning.api.result import Comparison as Comparison
    from srm_lightning.api.result import Explanation as Explanation
    from srm_lightning.api.result import Result as Result
    from srm_lightning.api.result import Rolling as Rolling
    from srm_lightning.api.result import Study as Study
    from srm_lightning.api.rolling import rolling as rolling
    from srm_lightning.api.solve import solve as solve
    from srm_lightning.api.study import study as study
    from srm_lightning.api.systemic_risk import SystemicRisk as SystemicRisk
    from srm_lightning.errors import InputError as InputError
    from srm_lightning.errors import NumericalError as NumericalError
    from srm_lightning.problem.exponential import CoupledExponential as CoupledExponential
    from srm_lightning.problem.exponential import Exponential as Exponential
    from srm_lightning.problem.exponential import PairedExponential as PairedExponential
    from srm_lightning.problem.kinked import PiecewiseLinear as PiecewiseLinear
    from srm_lightning.problem.kinked import Quadratic as Quadratic
    from srm_lightning.problem.problem import Problem as Problem
    from srm_lightning.problem.utility import Utility as Utility
    from srm_lightning.results.policy import Policy as Policy
    from srm_lightning.scenarios.laws import Law as Law
    from srm_lightning.training.callbacks import BenchmarkErrors as BenchmarkErrors
    from srm_lightning.training.callbacks import DoubleHyperparameters as DoubleHyperparameters
    from srm_lightning.training.callbacks import StopOnGap as StopOnGap
    from srm_lightning.training.data import ScenarioDataModule as ScenarioDataModule
    from srm_lightning.training.method import Certified as Certified
    from srm_lightning.training.method import Method as Method
    from srm_lightning.training.method import Paper as Paper
    from srm_lightning.training.methods.algorithm_1 import PaperPrimal as PaperPrimal
    from srm_lightning.training.methods.algorithm_2 import PaperDual as PaperDual
    from srm_lightning.training.methods.dual import Dual as Dual
    from srm_lightning.training.methods.primal import Primal as Primal
    from srm_lightning.training.modules import DualModule as DualModule
    from srm_lightning.training.modules import PrimalModule as PrimalModule

__version__ = VERSION

# The exported names, under the module that defines them.
_EXPORTS = {
    "api.solve": ["solve"],
    "api.compare": ["compare"],
    "api.rolling": ["rolling"],
    "api.result": ["Result", "Comparison", "Rolling", "Explanation", "Study"],
    "api.study": ["study"],
    "api.explain": ["explain"],
    "api.systemic_risk": ["SystemicRisk"],
    "results.policy": ["Policy"],
    "api.load": ["load"],
    "api.collect": ["collect"],
    "errors": ["InputError", "NumericalError"],
    "problem.utility": ["Utility"],
    "problem.exponential": ["Exponential", "PairedExponential", "CoupledExponential"],
    "problem.kinked": ["Quadratic", "PiecewiseLinear"],
    "problem.problem": ["Problem"],
    "training.data": ["ScenarioDataModule"],
    "training.modules": ["PrimalModule", "DualModule"],
    "training.method": ["Method", "Certified", "Paper"],
    "training.methods.primal": ["Primal"],
    "training.methods.dual": ["Dual"],
    "training.methods.algorithm_1": ["PaperPrimal"],
    "training.methods.algorithm_2": ["PaperDual"],
    "scenarios.laws": ["Law"],
    "training.callbacks": ["DoubleHyperparameters", "StopOnGap", "BenchmarkErrors"],
}
__all__ = [name for names in _EXPORTS.values() for name in names]


def __getattr__(name: str) -> Any:
    """Import an exported name from the module that defines it."""
    for module, names in _EXPORTS.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    """List the public names, including those that have not been imported yet."""
    return [*__all__, "__version__"]
