"""The training methods, as objects to hand to the modules."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from pytorch_lightning import Callback

from srm_lightning.config.validation import validate
from srm_lightning.problem.problem import Problem
from srm_lightning.training.callbacks import DoubleHyperparameters, StopOnGap
from srm_lightning.training.methods.algorithm_1 import PaperPrimal
from srm_lightning.training.methods.algorithm_2 import PaperDual
from srm_lightning.training.methods.certified import CertifiedDual, CertifiedPrimal
from srm_lightning.training.methods.formulation import DualFormulation, PrimalFormulation


class Method(ABC):
    """A primal and a dual formulation. The arguments are the config's keys of the same names."""

    name: str

    def __init__(
        self,
        *,
        seed: int = 0,
        tolerance: float = 1e-4,
        primal: Mapping[str, Any] | None = None,
        dual: Mapping[str, Any] | None = None,
    ) -> None:
        given = {"seed": seed, "tolerance": tolerance, "primal": primal, "dual": dual}
        self.config = validate({"method": self.name, **given})

    @abstractmethod
    def primal(self, problem: Problem) -> PrimalFormulation: ...

    @abstractmethod
    def dual(self, problem: Problem, primal: PrimalFormulation | None) -> DualFormulation: ...

    @abstractmethod
    def callbacks(self) -> list[Callback]:
        """What either stage's Trainer needs for this method."""


class Certified(Method):
    """Feasible by construction, with a lower and an upper bound on rho."""

    name = "certified"

    def primal(self, problem: Problem) -> PrimalFormulation:
        return CertifiedPrimal(problem, self.config)

    def dual(self, problem: Problem, primal: PrimalFormulation | None) -> DualFormulation:
        return CertifiedDual(problem, self.config, primal if isinstance(primal, CertifiedPrimal) else None)

    def callbacks(self) -> list[Callback]:
        return [StopOnGap(self.config.tolerance)]


class Paper(Method):
    """The paper's Algorithms 1 and 2."""

    name = "paper"

    def primal(self, problem: Problem) -> PrimalFormulation:
        return PaperPrimal(problem, self.config)

    def dual(self, problem: Problem, primal: PrimalFormulation | None) -> DualFormulation:
        return PaperDual(problem, self.config)

    def callbacks(self) -> list[Callback]:
        return [DoubleHyperparameters()]


METHODS: dict[str, type[Method]] = {method.name: method for method in (Certified, Paper)}
