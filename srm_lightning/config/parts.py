"""A user's own part, such as a network or a callback, spelled as in LightningCLI."""

import inspect
import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal, Self

from pydantic import PrivateAttr, field_serializer, model_validator

from srm_lightning.config.section import Section
from srm_lightning.config.user_code import (
    UNRECORDED,
    blaming,
    import_object,
    name_of,
    require_recorded,
    split_name,
    unrecorded_arguments,
)
from srm_lightning.errors import InputError


class Part(Section):
    """A `class_path` and its `init_args`. In Python a class, a function or a finished object does as well.

    Nothing is imported until the part is built.

    >>> Part(class_path="fractions.Fraction", init_args={"denominator": 4}).build("example", 3)
    Fraction(3, 4)
    """

    class_path: str
    init_args: dict[str, Any] = {}
    _given: Any = PrivateAttr(None)

    @model_validator(mode="wrap")
    @classmethod
    def _from_any_spelling(cls, given: Any, validate: Callable[[Any], Self]) -> Self:
        if isinstance(given, cls):
            return given
        if isinstance(given, partial) and not given.args:
            given = {"class_path": given.func, "init_args": given.keywords}
        fields = dict(given) if isinstance(given, Mapping) else {"class_path": given}
        code = fields.get("class_path")
        if code is None or isinstance(code, int | float | list):
            raise ValueError("expected {class_path: module.Name, init_args: {...}}")
        if isinstance(code, str):
            return validate(fields)
        if _is_finished(code):
            fields["init_args"] = unrecorded_arguments(type(code))
        part = validate(fields | {"class_path": name_of(code)})
        part._given = code
        return part

    @field_serializer("init_args")
    def _as_recorded(self, init_args: dict[str, Any]) -> Any:
        return recorded(init_args)

    @property
    def name(self) -> str:
        return split_name(self.class_path)[1].rpartition(".")[2]

    @property
    def finished(self) -> Any:
        """The object itself, if that is what was given, or else None."""
        return self._given if self._given is not None and _is_finished(self._given) else None

    def code(self, key: str) -> Any:
        return import_object(self.class_path, f"{key}.class_path") if self._given is None else self._given

    def build(self, key: str, *arguments: Any, base: type = object, **more: Any) -> Any:
        """`cls(*arguments, **init_args, **more)`, which must be a `base`. Any error names the config's `key`."""
        built = self.finished
        if built is not None and arguments:
            raise InputError(f"{key} needs the class {self.name} and its init_args, and not a finished object.")
        if built is None:
            require_recorded(self.init_args, f"{key}.init_args")
            code = self.code(key)
            init_args = {name: _built(value, f"{key}.init_args.{name}") for name, value in self.init_args.items()}
            with blaming(key, self.class_path):
                built = code(*arguments, **init_args | more)
        if not isinstance(built, base):
            raise InputError(
                f"{key}: {self.class_path} should be a {base.__name__}, but gave a {type(built).__name__}."
            )
        return built


class SchedulerPart(Part):
    """`monitor` is the metric that a `ReduceLROnPlateau` follows."""

    interval: Literal["epoch", "step"] = "epoch"
    monitor: str | None = None


def recorded(value: Any) -> Any:
    """`value` as YAML can hold it. Whatever it can't hold is marked, so that no rerun goes without it unnoticed."""
    if isinstance(value, Mapping):
        return {str(key): recorded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [recorded(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if type(value).__module__ == "numpy" and not value.shape:
        return value.item()
    return value if type(value) in (type(None), bool, int, float, str) else UNRECORDED


class RemembersArguments:
    """Notes what an object was built with, so that a saved config can build it again."""

    _arguments: dict[str, Any]

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        made = super().__new__(cls)
        names = list(unrecorded_arguments(cls.__init__, skip=1))
        given = dict(zip(names, arguments, strict=False)) | keywords
        too_many = {"*args": UNRECORDED} if len(arguments) > len(names) else {}
        object.__setattr__(made, "_arguments", recorded(given) | too_many)
        return made


def arguments_of(made: RemembersArguments) -> dict[str, Any]:
    """Those that it was given. One whose attribute of the same name now differs is marked as unrecorded."""
    defaults = inspect.signature(type(made).__init__).parameters
    arguments, state = dict(made._arguments), vars(made)
    for name in unrecorded_arguments(type(made).__init__, skip=1):
        now = recorded(state.get(name, UNRECORDED))
        if UNRECORDED not in repr(now) and now != arguments.get(name, recorded(defaults[name].default)):
            arguments[name] = UNRECORDED
    return arguments


def _is_finished(code: Any) -> bool:
    return not (inspect.isclass(code) or inspect.isroutine(code))


def _built(value: Any, key: str) -> Any:
    """An argument may itself be a part, as an activation is of a network."""
    if isinstance(value, Mapping) and "class_path" in value and set(value) <= set(Part.model_fields):
        return Part.model_validate(value).build(key)
    return value
