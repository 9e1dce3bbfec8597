"""YAML in which 1e-5 is a number, ON and NO are names, keys are text, and a repeated key is an error."""

import math
import re
from itertools import chain
from pathlib import Path
from typing import Any, ClassVar

import yaml

from srm_lightning.errors import InputError

# The largest covariance matrix has 4,000,000 values. A long text counts as several.
MOST_VALUES, CHARACTERS_A_VALUE = 5_000_000, 64
_DIGITS = r"(?:0|[1-9][0-9_]*)"
_SCALARS = {
    "null": r"~|null|Null|",
    "bool": r"true|True|false|False",
    "int": rf"[-+]?{_DIGITS}",
    "float": rf"[-+]?(?:(?:{_DIGITS}(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|\.inf)|\.nan",
    "merge": r"<<",
}


def _expanded_size(node: yaml.Node, known: dict[int, float]) -> float:
    """How many values `node` stands for. An alias shares its anchor's node, so each node is counted only once."""
    if isinstance(node, yaml.ScalarNode):
        return 1 + len(node.value) // CHARACTERS_A_VALUE
    if id(node) not in known:
        known[id(node)] = math.inf  # for a node that contains itself
        children = node.value if isinstance(node, yaml.SequenceNode) else chain.from_iterable(node.value)
        known[id(node)] = 1 + sum(_expanded_size(child, known) for child in children)
    return known[id(node)]


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # type: ignore[misc]

    def construct_document(self, node: yaml.Node) -> Any:
        if _expanded_size(node, {}) > MOST_VALUES:
            raise yaml.MarkedYAMLError(problem=f"with its aliases written out, it has over {MOST_VALUES:,} values")
        return super().construct_document(node)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen: set[str] = set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise yaml.MarkedYAMLError(problem="a key must be a name", problem_mark=key.start_mark)
            if key.value in seen:
                raise yaml.MarkedYAMLError(problem=f"the key {key.value!r} is repeated", problem_mark=key.start_mark)
            seen.add(key.value)
        self.flatten_mapping(node)
        return {key.value: self.construct_object(value, deep=True) for key, value in node.value}


class _Dumper(yaml.SafeDumper):
    """Quotes whatever either this loader or plain PyYAML would take for something other than text."""

    def ignore_aliases(self, data: Any) -> bool:
        return True


for _tag, _pattern in _SCALARS.items():
    for _class in (_Loader, _Dumper):
        _class.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"(?:{_pattern})$"), None)


def parse(text: str, source: str) -> Any:
    """
    >>> parse("{ON: 1e-5, 7: [NO, 007, null]}", "example")
    {'ON': 1e-05, '7': ['NO', '007', None]}
    """
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = "" if error.problem_mark is None else f", line {error.problem_mark.line + 1}"
        written = "" if error.problem_mark is None else error.problem_mark.buffer or ""
        hint = " Use plain spaces, not tabs or no-break spaces." if re.search("[\t\xa0]", written) else ""
        raise InputError(f"{source}{line}: {error.problem}.{hint}") from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise InputError(f"{source} is not valid YAML: {' '.join(str(error).split())}") from None


def is_scalar(text: str) -> bool:
    """Whether the text is a number, a truth value or null."""
    return any(re.fullmatch(pattern, text) for tag, pattern in _SCALARS.items() if tag != "merge")


def read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(2**27)
        content = parse(raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"), str(path))
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line} isn't UTF-8. Save the config as UTF-8.") from None
    except OSError as error:
        raise InputError(f"Can't read the config {path}: {error.strerror}.") from None
    if content is not None and not isinstance(content, dict):
        raise InputError(f"{path} should hold keys and values, such as 'threshold: 0'.")
    return content or {}


def dump(content: Any) -> str:
    text: str = yaml.dump(content, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=100)
    return text
