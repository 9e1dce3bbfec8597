"""What the settings are made of: checked numbers and names, and sections that refuse unknown keys."""

from collections.abc import Mapping
from typing import Annotated, Any, TypeAlias

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from srm_lightning.errors import suggest


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("expected a number")
    return value


def _as_name(value: Any) -> Any:
    return str(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


def _not_number(text: str) -> str:
    try:
        float(text)
    except ValueError:
        return text
    raise ValueError("expected a finite number or the name of a column")


def _as_list(value: Any) -> Any:
    return [] if value is None else [value] if isinstance(value, str | int) else value


Number: TypeAlias = Annotated[float, BeforeValidator(_not_boolean), Field(allow_inf_nan=False)]
Positive: TypeAlias = Annotated[Number, Field(gt=0)]
Whole: TypeAlias = Annotated[int, BeforeValidator(_not_boolean)]
Count: TypeAlias = Annotated[Whole, Field(gt=0)]
Seed: TypeAlias = Annotated[Whole, Field(ge=0, lt=2**63)]
Name: TypeAlias = Annotated[str, BeforeValidator(_as_name)]
Names: TypeAlias = Annotated[list[Name], BeforeValidator(_as_list)]
ColumnName: TypeAlias = Annotated[str, AfterValidator(_not_number)]  # of the institution table
Each: TypeAlias = Number | list[Number] | dict[Name, Number] | ColumnName


class Section(BaseModel):
    """A part of the config. An unknown key is refused, with the nearest known one."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if isinstance(given, Mapping) and cls.model_config["extra"] == "forbid":
            for key in given:
                if key not in cls.model_fields:
                    kind = f" for kind {given['kind']}" if "kind" in cls.model_fields and "kind" in given else ""
                    raise ValueError(f"unknown key {key!r}{kind}. {cls._nearest(str(key))}")
        return {} if given is None else given

    @classmethod
    def _nearest(cls, key: str) -> str:
        if key in ("class_path", "init_args") and "kind" in cls.model_fields:  # as a network is named
            return 'Name a class of your own here with {kind: custom, target: "module:Class", args: {...}}.'
        return suggest(key, cls.model_fields)
