"""The training methods, as objects to hand to the modules."""

import copy
import inspect
from collections.abc import Mapping
from typing import Any, Self

from pytorch_lightning import Callback

from srm_lightning.config.parts import Part
from srm_lightning.config.settings import Config
from srm_lightning.config.validation import validate
from srm_lightning.errors import InputError
from srm_lightning.problem.problem import Problem
from srm_lightning.training.callbacks import DoubleHyperparameters, StopOnGap, for_stage
from srm_lightning.training.methods.algorithm_1 import PaperPrimal
from srm_lightning.training.methods.algorithm_2 import PaperDual
from srm_lightning.training.methods.dual import Dual
from srm_lightning.training.methods.formulation import DualFormulation, PrimalFormulation
from srm_lightning.training.methods.primal import Primal

# The config's keys that a method takes as arguments.
SETTINGS = ("seed", "tolerance", "primal", "dual")


class Method:
    """How each stage trains. Subclass it, and override `primal`, `dual` or `callbacks`; the rest stays certified.

    Args:
        seed: Seeds the networks. The default is that of `seed_everything`, or else 0.
        tolerance: The largest gap that counts as converged, as a share of the scale.
        primal: The config's section of that name, such as `{"start": "scratch"}`.
        dual: The same for the dual stage.

    Attributes:
        config: Those settings with their defaults, for `Primal` and `Dual`.

    >>> import srm_lightning as srm
    >>> class WithoutStopping(srm.Method):
    ...     def callbacks(self):
    ...         return []
    >>> WithoutStopping(primal={"epochs": 7}).config.primal.epochs
    7
    """

    #: The built-in method whose defaults apply.
    _built_in = "certified"

    _call: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        """Notes a subclass's own arguments, so that a saved config or a checkpoint can build it again."""
        method = super().__new__(cls)
        method._call = arguments, keywords
        return method

    def __init__(
        self,
        *,
        seed: int | None = None,
        tolerance: float | None = None,
        primal: Mapping[str, Any] | None = None,
        dual: Mapping[str, Any] | None = None,
    ) -> None:
        given = zip(SETTINGS, (seed, tolerance, primal, dual), strict=True)
        self._configure({key: value for key, value in given if value is not None})

    def _configure(self, given: dict[str, Any]) -> None:
        self._given, self.config = given, validate({"method": self._built_in, **given})
        if type(self) not in (Method, Certified, Paper):
            names = list(inspect.signature(type(self).__init__).parameters)[1:]
            arguments = dict(zip(names, self._call[0], strict=False)) | self._call[1]
            own = {name: value for name, value in arguments.items() if name not in SETTINGS}
            part = Part.model_validate({"class_path": type(self), "init_args": own})
            self.config = self.config.model_copy(update={"method": part})

    def primal(self, problem: Problem) -> PrimalFormulation:
        """A new primal stage."""
        return Primal(problem, self.config)

    def dual(self, problem: Problem, primal: Any) -> DualFormulation:
        """A new dual stage. `primal` is what `self.primal` made, usually after its training."""
        return Dual(problem, self.config, primal)

    def callbacks(self) -> list[Callback]:
        """New callbacks for one stage's Trainer."""
        return [StopOnGap(self.config.tolerance)]

    def unasked_callbacks(self, stage: str) -> list[Callback]:
        """Those that join a Trainer of the user's own: a subclass's, and the doubling if `double_every` was given."""
        if type(self).callbacks not in (Method.callbacks, Paper.callbacks):
            return for_stage(self.callbacks(), stage)
        return [DoubleHyperparameters()] if dict(self._given.get(stage, {})).get("double_every") else []

    def _with_settings(self, settings: dict[str, Any]) -> Self:
        """A copy with more settings. One that it was already given may not change."""
        method = copy.copy(self)
        method._configure(_joined(self._given, settings, type(self).__name__))
        return method


def _joined(own: Mapping[str, Any], more: Mapping[str, Any], owner: str) -> dict[str, Any]:
    joined = dict(own)
    for key, value in more.items():
        if key in own and key in ("primal", "dual"):
            value = _joined(own[key], value, owner)
        elif own.get(key, value) != value:
            raise InputError(f"{key} is given twice, in the method {owner} and beside it. Give it once.")
        joined[key] = value
    return joined


class Certified(Method):
    """The default method: feasible by construction, with a lower and an upper bound on rho.

    Args:
        seed, tolerance, primal, dual: As for `Method`.

    >>> Certified(tolerance=1e-6, primal={"start": "scratch"}).config.primal.start
    'scratch'
    """

    name = "certified"


class Paper(Method):
    """The paper's Algorithms 1 and 2, which prove no bounds.

    Args:
        seed, tolerance, primal, dual: As for `Method`. The stages also take the penalties' weights.

    >>> Paper(primal={"hinge_weight": 0.05}).config.primal.double_every
    400
    """

    name = _built_in = "paper"

    def primal(self, problem: Problem) -> PrimalFormulation:
        return PaperPrimal(problem, self.config)

    def dual(self, problem: Problem, primal: Any) -> DualFormulation:
        return PaperDual(problem, self.config)

    def callbacks(self) -> list[Callback]:
        return [DoubleHyperparameters()]


def build_method(config: Config) -> Method:
    """The method that the config names. Only what the user set is passed on, so a subclass's defaults hold."""
    settings: dict[str, Any] = {key: getattr(config, key) for key in SETTINGS if key in config.model_fields_set}
    for stage in ("primal", "dual"):
        section = settings.pop(stage)
        if section.model_fields_set:
            settings[stage] = {key: getattr(section, key) for key in section.model_fields_set}
    if isinstance(config.method, str):
        return (Paper if config.method == Paper.name else Certified)(**settings)
    part = config.method
    misplaced = [key for key in SETTINGS if key in part.init_args]
    if misplaced and part.finished is None:
        raise InputError(f"method.init_args.{misplaced[0]} belongs at the top of the config.")
    parameters = {} if part.finished is not None else inspect.signature(part.code("method")).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    arguments = {key: settings.pop(key) for key in list(settings) if takes_any or key in parameters}
    method: Method = part.build("method", base=Method, **arguments)
    if not hasattr(method, "config"):
        raise InputError(f"method: {part.name}.__init__ must call super().__init__(**settings).")
    method = method._with_settings(settings)
    if part.finished is None and isinstance(method.config.method, Part):  # as the config spelled it
        method.config = method.config.model_copy(update={"method": part})
    return method
