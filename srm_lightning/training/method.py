"""The training methods. A method builds each stage's formulation and callbacks for the modules."""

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
from srm_lightning.training.callbacks import DoubleHyperparameters, StopOnGap, select_for_stage
from srm_lightning.training.methods.algorithm_1 import PaperPrimal
from srm_lightning.training.methods.algorithm_2 import PaperDual
from srm_lightning.training.methods.dual import Dual
from srm_lightning.training.methods.formulation import DualFormulation, PrimalFormulation
from srm_lightning.training.methods.primal import Primal

# The config's keys that a method takes as arguments.
METHOD_SETTINGS = ("seed", "tolerance", "primal", "dual")


class _InitSignature:
    """A descriptor that gives a class the signature of its `__init__`, which a `__new__` would otherwise hide."""

    def __get__(self, instance: object, owner: Any) -> inspect.Signature | None:
        if instance is not None:
            return None
        signature = inspect.signature(owner.__init__)
        parameters_after_self = list(signature.parameters.values())[1:]
        return signature.replace(parameters=parameters_after_self)


class Method:
    """The base class of training methods.

    Subclass it and override `primal`, `dual` or `callbacks`. Whatever you leave alone behaves as in `Certified`.

    Args:
        seed: The seed of the networks. The default is that of `seed_everything`, or else 0.
        tolerance: The largest gap that counts as converged, as a fraction of the scale.
        primal: The primal stage's section of the config, such as `{"start": "scratch"}`.
        dual: The dual stage's section of the config.

    Attributes:
        config: Those settings with their defaults filled in, to pass to `Primal` and `Dual`.

    Example:
        >>> import srm_lightning as srm
        >>> class WithoutStopping(srm.Method):
        ...     def callbacks(self):
        ...         return []
        >>> WithoutStopping(primal={"epochs": 7}).config.primal.epochs
        7
    """

    # `help()` and `inspect.signature` read this, for subclasses too.
    __signature__ = _InitSignature()
    # The name of the built-in method whose default settings apply.
    _defaults_from = "certified"
    # The positional and keyword arguments with which the class was called.
    _constructor_arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        """Record the arguments, so that a saved config or a checkpoint can build a subclass again."""
        method = super().__new__(cls)
        method._constructor_arguments = (arguments, keywords)
        return method

    def __init__(
        self,
        *,
        seed: int | None = None,
        tolerance: float | None = None,
        primal: Mapping[str, Any] | None = None,
        dual: Mapping[str, Any] | None = None,
    ) -> None:
        settings = {"seed": seed, "tolerance": tolerance, "primal": primal, "dual": dual}
        self._configure({key: value for key, value in settings.items() if value is not None})

    def primal(self, problem: Problem) -> PrimalFormulation:
        """Build the primal stage's network and loss. The default is `Primal`, as in `Certified`."""
        return Primal(problem, self.config)

    def dual(self, problem: Problem, primal: Any) -> DualFormulation:
        """Build the dual stage's networks and loss.

        Args:
            problem: The problem to solve.
            primal: The formulation that `self.primal` built, usually after it has been trained.
        """
        return Dual(problem, self.config, primal)

    def callbacks(self) -> list[Callback]:
        """Build new callbacks for one stage's Trainer."""
        return [StopOnGap(self.config.tolerance)]

    def automatic_callbacks(self, stage: str) -> list[Callback]:
        """Build the callbacks that a module adds to a user's own Trainer.

        They are those of a subclass that overrides `callbacks`. The built-in methods add only the doubling of the
        penalties, and only if `double_every` was set explicitly.
        """
        if type(self).callbacks not in (Method.callbacks, Paper.callbacks):
            return select_for_stage(self.callbacks(), stage)
        stage_settings = dict(self._explicit_settings.get(stage, {}))
        return [DoubleHyperparameters()] if stage_settings.get("double_every") else []

    def _configure(self, settings: dict[str, Any]) -> None:
        """Build `config` from explicit settings. For a user's subclass, it also names the class and its arguments."""
        self.config = validate({"method": self._defaults_from, **settings})
        self._explicit_settings = settings
        if type(self) in (Method, Certified, Paper):
            return
        positional, keywords = self._constructor_arguments
        names = list(inspect.signature(type(self)).parameters)
        arguments = dict(zip(names, positional, strict=False)) | keywords
        init_args = {name: value for name, value in arguments.items() if name not in METHOD_SETTINGS}
        part = Part.model_validate({"class_path": type(self), "init_args": init_args})
        self.config = self.config.model_copy(update={"method": part})

    def _with_settings(self, settings: dict[str, Any]) -> Self:
        """Return a copy of the method with more settings, none of which may contradict one that it has."""
        method = copy.copy(self)
        method._configure(_merge_settings(self._explicit_settings, settings, type(self).__name__))
        return method


class Certified(Method):
    """The default method, whose cash is feasible by construction, and which proves a lower and an upper bound on rho.

    Args:
        seed: The seed of the networks. The default is that of `seed_everything`, or else 0.
        tolerance: The largest gap that counts as converged, as a fraction of the scale.
        primal: The primal stage's section of the config.
        dual: The dual stage's section of the config.

    Example:
        >>> Certified(tolerance=1e-6, primal={"start": "scratch"}).config.primal.start
        'scratch'
    """

    name = "certified"


class Paper(Method):
    """The paper's Algorithms 1 and 2, which penalise the constraints and prove no bounds.

    Args:
        seed: The seed of the networks. The default is that of `seed_everything`, or else 0.
        tolerance: As for `Method`.
        primal: The primal stage's section of the config, which includes the weights of its penalties.
        dual: The dual stage's section of the config, which includes the weight of its penalty.

    Example:
        >>> Paper(primal={"hinge_weight": 0.05}).config.primal.double_every
        400
    """

    name = "paper"
    _defaults_from = "paper"

    def primal(self, problem: Problem) -> PrimalFormulation:
        """Build the network and the loss of Algorithm 1."""
        return PaperPrimal(problem, self.config)

    def dual(self, problem: Problem, primal: Any) -> DualFormulation:
        """Build the networks and the loss of Algorithm 2, which does not use the primal."""
        return PaperDual(problem, self.config)

    def callbacks(self) -> list[Callback]:
        """Build the callback that doubles the penalties."""
        return [DoubleHyperparameters()]


def build_method(config: Config) -> Method:
    """Build the method that a config names.

    Only the settings that the user set are passed on, so that a subclass's own defaults apply to the others.
    """
    settings: dict[str, Any] = {key: getattr(config, key) for key in METHOD_SETTINGS if key in config.model_fields_set}
    for stage in ("primal", "dual"):
        section = settings.pop(stage)
        if section.model_fields_set:
            settings[stage] = {key: getattr(section, key) for key in section.model_fields_set}
    if not isinstance(config.method, str):
        return _build_users_method(config.method, settings)
    if config.method == Paper.name:
        return Paper(**settings)
    return Certified(**settings)


def _build_users_method(part: Part, settings: dict[str, Any]) -> Method:
    """Build a user's method from its class, or take the object that was given, and apply the settings to it."""
    needs_building = part.instance is None
    arguments = {}
    if needs_building:
        for key in METHOD_SETTINGS:
            if key in part.init_args:
                raise InputError(f"method.init_args.{key} belongs at the top of the config.")
        parameters = inspect.signature(part.load_target("method")).parameters
        takes_any_keyword = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
        arguments = {key: value for key, value in settings.items() if takes_any_keyword or key in parameters}
    method: Method = part.build("method", base=Method, **arguments)
    if not hasattr(method, "config"):
        raise InputError(f"method: {part.name}.__init__ must call super().__init__(**settings).")
    # The settings that the constructor does not take are added afterwards.
    method = method._with_settings({key: value for key, value in settings.items() if key not in arguments})
    if needs_building and isinstance(method.config.method, Part):
        method.config = method.config.model_copy(update={"method": part})  # This keeps the config's own spelling.
    return method


def _merge_settings(existing: Mapping[str, Any], extra: Mapping[str, Any], method_name: str) -> dict[str, Any]:
    """Merge a method's settings with extra ones, including those within each stage's section.

    Raises:
        InputError: If a setting has different values in the two.
    """
    merged = dict(existing)
    for key, value in extra.items():
        if key in existing and key in ("primal", "dual"):
            value = _merge_settings(existing[key], value, method_name)
        elif existing.get(key, value) != value:
            raise InputError(f"{key} is given twice, in the method {method_name} and beside it. Give it once.")
        merged[key] = value
    return merged
