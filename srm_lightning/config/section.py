"""The base class of the config's sections, and the validated types of their values."""

from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, TypeAlias

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from srm_lightning.errors import suggest


class Section(BaseModel):
    """An immutable group of settings, which refuses an unknown key and suggests the nearest known one."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, content: Any) -> Any:
        """Check that every key is known, and treat None as an empty section."""
        if isinstance(content, Mapping) and cls.model_config["extra"] == "forbid":
            for key in content:
                if key not in cls.model_fields:
                    has_kind = "kind" in cls.model_fields and "kind" in content
                    kind_text = f" for kind {content['kind']}" if has_kind else ""
                    raise ValueError(f"unknown key {key!r}{kind_text}. {cls._suggest_key(str(key))}")
        return {} if content is None else content

    @classmethod
    def _suggest_key(cls, key: str) -> str:
        """Return a sentence that says what the user may have meant by an unknown key."""
        if key in ("class_path", "init_args") and "kind" in cls.model_fields:
            # The user has named a law or a utility in the way that a network is named.
            return 'Name a class of your own here with {kind: custom, target: "module:Class", args: {...}}.'
        return suggest(key, cls.model_fields)


def _refuse_boolean(value: Any) -> Any:
    """Check that a value is not a boolean, which pydantic would accept as the number 0 or 1."""
    if isinstance(value, bool):
        raise ValueError("expected a number")
    return value


def _convert_number_to_text(value: Any) -> Any:
    """Convert a number to text, because YAML reads a name such as 2024 as a number."""
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return str(value) if is_number else value


def _refuse_numeric_text(text: str, alternative: str = "the name of a column") -> str:
    """Check that text is not a number, so that a value such as "inf" is not taken for a name."""
    try:
        float(text)
    except ValueError:
        return text
    raise ValueError(f"expected a finite number or {alternative}")


def _convert_names_to_list(value: Any) -> Any:
    """Convert None to an empty list, and a single name to a list of one."""
    if value is None:
        return []
    return [value] if isinstance(value, str | int) else value


Number: TypeAlias = Annotated[float, BeforeValidator(_refuse_boolean), Field(allow_inf_nan=False)]
Positive: TypeAlias = Annotated[Number, Field(gt=0)]
Integer: TypeAlias = Annotated[int, BeforeValidator(_refuse_boolean)]
Count: TypeAlias = Annotated[Integer, Field(gt=0)]
Seed: TypeAlias = Annotated[Integer, Field(ge=0, lt=2**63)]
Name: TypeAlias = Annotated[str, BeforeValidator(_convert_number_to_text)]
Names: TypeAlias = Annotated[list[Name], BeforeValidator(_convert_names_to_list)]
# The name of a column of the institution table.
ColumnName: TypeAlias = Annotated[str, AfterValidator(_refuse_numeric_text)]
# A value per institution: one number for all, a list in column order, a mapping by name, or a column that holds them.
NumberPerInstitution: TypeAlias = Number | list[Number] | dict[Name, Number] | ColumnName
_MatrixPath: TypeAlias = Annotated[str, AfterValidator(partial(_refuse_numeric_text, alternative="the path of a file"))]
# A matrix: a list of rows, a mapping from each column's name to its entries by row, or the path of a file.
MatrixSetting: TypeAlias = list[list[Number]] | dict[Name, dict[Name, Number]] | _MatrixPath
