"""Parts, which are classes that the user supplies, and the recording of their arguments in a saved config.

A part is a network, an optimiser, a scheduler, a callback, a logger or a method. A config describes it as LightningCLI
does, by a `class_path` and `init_args`.
"""

import inspect
import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal, Self

from pydantic import PrivateAttr, field_serializer, model_validator

from srm_lightning.config.section import Section
from srm_lightning.config.user_code import (
    UNRECORDED,
    get_import_name,
    import_object,
    mark_arguments_unrecorded,
    require_recorded,
    split_name,
    wrap_user_errors,
)
from srm_lightning.errors import InputError


class Part(Section):
    """The description of an object that the user supplies. Nothing is imported until the part is built.

    A config may also give the class path alone. From Python, the part may be a class, a function, a `functools.partial`
    with keyword arguments, or an instance.

    Attributes:
        class_path: The name of a class or function, as `module.Name`, `module:Name` or `file.py:Name`.
        init_args: The keyword arguments to call it with. An argument may itself be a part.

    Example:
        >>> Part(class_path="fractions.Fraction", init_args={"denominator": 4}).build("example", 3)
        Fraction(3, 4)
    """

    class_path: str
    init_args: dict[str, Any] = {}
    # The class, function or instance, if it was given in Python and not by name.
    _python_object: Any = PrivateAttr(None)

    @model_validator(mode="wrap")
    @classmethod
    def _from_any_form(cls, value: Any, validate: Callable[[Any], Self]) -> Self:
        """Convert any of the accepted forms of a part to a class path and its arguments."""
        if isinstance(value, cls):
            return value
        if isinstance(value, partial) and not value.args:
            value = {"class_path": value.func, "init_args": value.keywords}
        fields = dict(value) if isinstance(value, Mapping) else {"class_path": value}
        target = fields.get("class_path")
        if target is None or isinstance(target, int | float | list):
            raise ValueError("expected {class_path: module.Name, init_args: {...}}")
        if isinstance(target, str):
            return validate(fields)
        if _is_instance(target):
            fields["init_args"] = mark_arguments_unrecorded(type(target))
        part = validate(fields | {"class_path": get_import_name(target)})
        part._python_object = target
        return part

    @field_serializer("init_args")
    def _serialise_init_args(self, init_args: dict[str, Any]) -> Any:
        """Return the arguments in a form that YAML can hold."""
        return to_yaml_value(init_args)

    @property
    def name(self) -> str:
        """The name of the class or function, without its module."""
        _, qualified_name = split_name(self.class_path)
        return qualified_name.rpartition(".")[2]

    @property
    def instance(self) -> Any:
        """The instance, if the part was given as an object that is already built, or else None."""
        if self._python_object is not None and _is_instance(self._python_object):
            return self._python_object
        return None

    def load_target(self, key: str) -> Any:
        """Return the object that was given in Python, or else import the class or function that `class_path` names.

        Args:
            key: The part's key in the config, for error messages.
        """
        if self._python_object is not None:
            return self._python_object
        return import_object(self.class_path, f"{key}.class_path")

    def build(self, key: str, *arguments: Any, base: type = object, **keywords: Any) -> Any:
        """Create the object that the part describes, or return the instance if one was given.

        Args:
            key: The part's key in the config, for error messages.
            *arguments: Positional arguments for the class.
            base: The class of which the result must be an instance.
            **keywords: Keyword arguments, which are added to `init_args` and take precedence over them.

        Raises:
            InputError: If the class cannot be imported or called, if the result is not a `base`, or if there are
                positional arguments but the part is already an instance.
        """
        instance = self.instance
        if instance is not None and arguments:
            raise InputError(
                f"{key} needs the class {self.name} and its init_args, not an object that is already built."
            )
        if instance is None:
            require_recorded(self.init_args, f"{key}.init_args")
            factory = self.load_target(key)
            init_args = {
                name: _build_argument(value, f"{key}.init_args.{name}") for name, value in self.init_args.items()
            }
            with wrap_user_errors(key, self.class_path):
                instance = factory(*arguments, **(init_args | keywords))
        if not isinstance(instance, base):
            raise InputError(
                f"{key}: {self.class_path} should be a {base.__name__}, but gave a {type(instance).__name__}."
            )
        return instance


class SchedulerPart(Part):
    """A learning-rate scheduler that the user supplies.

    Attributes:
        interval: Whether the scheduler steps after each `epoch` or after each optimiser `step`.
        monitor: The metric that a `ReduceLROnPlateau` follows.
    """

    interval: Literal["epoch", "step"] = "epoch"
    monitor: str | None = None


class RecordArgumentsMixin:
    """A mixin that records the arguments of an object's constructor, so that a saved config can build it again."""

    _arguments: dict[str, Any]

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        """Create the instance, and record its arguments by name before `__init__` can change them."""
        instance = super().__new__(cls)
        names = list(mark_arguments_unrecorded(cls.__init__, skip=1))
        named_arguments = to_yaml_value(dict(zip(names, arguments, strict=False)) | keywords)
        if len(arguments) > len(names):
            named_arguments["*args"] = UNRECORDED
        object.__setattr__(instance, "_arguments", named_arguments)
        return instance


def get_recorded_arguments(instance: RecordArgumentsMixin) -> dict[str, Any]:
    """Return the arguments that an object was built with, by name, in a form that YAML can hold.

    If the object has an attribute with the name of an argument but a different value, then that argument might not
    rebuild the object, and its value is given as `UNRECORDED`.
    """
    constructor = type(instance).__init__
    parameters = inspect.signature(constructor).parameters
    arguments = dict(instance._arguments)
    attributes = vars(instance)
    for name in mark_arguments_unrecorded(constructor, skip=1):
        current_value = to_yaml_value(attributes.get(name, UNRECORDED))
        if UNRECORDED in repr(current_value):
            continue  # There is no such attribute, or its value cannot be compared.
        original_value = arguments.get(name, to_yaml_value(parameters[name].default))
        if current_value != original_value:
            arguments[name] = UNRECORDED
    return arguments


def to_yaml_value(value: Any) -> Any:
    """Convert a value to the types that YAML can hold.

    Anything that cannot be converted is replaced by `UNRECORDED`, so that a rerun cannot silently go without it.
    """
    if isinstance(value, Mapping):
        return {str(key): to_yaml_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_yaml_value(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if type(value).__module__ == "numpy" and not value.shape:
        return value.item()
    return value if type(value) in (type(None), bool, int, float, str) else UNRECORDED


def _is_instance(target: Any) -> bool:
    """Return whether an object is already built, as opposed to a class or a function that builds one."""
    return not (inspect.isclass(target) or inspect.isroutine(target))


def _build_argument(value: Any, key: str) -> Any:
    """Build an argument that is itself a part, such as the activation of a network. Return any other as it is."""
    if isinstance(value, Mapping) and "class_path" in value and set(value) <= set(Part.model_fields):
        return Part.model_validate(value).build(key)
    return value
