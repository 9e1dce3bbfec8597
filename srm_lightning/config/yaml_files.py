"""Reading and writing the YAML of configs.

The dialect differs from PyYAML's default in four ways: 1e-5 is a number, words such as ON and NO are text, keys are
always text, and a repeated key is an error.
"""

import codecs
import math
import re
from itertools import chain
from pathlib import Path
from typing import Any, ClassVar

import yaml

from srm_lightning.errors import InputError

# The limit on the values in a document once its aliases are expanded. The largest covariance matrix has 4,000,000.
MAX_VALUES = 5_000_000
# Long text counts as one more value for each so many characters.
CHARACTERS_PER_VALUE = 64
MAX_FILE_BYTES = 2**27

_DIGITS = r"(?:0|[1-9][0-9_]*)"
# The unquoted text that has each YAML tag. Anything else is a string.
_TAG_PATTERNS = {
    "null": r"~|null|Null|",
    "bool": r"true|True|false|False",
    "int": rf"[-+]?{_DIGITS}",
    "float": rf"[-+]?(?:(?:{_DIGITS}(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|\.inf)|\.nan",
    "merge": r"<<",
}


def read(path: Path) -> dict[str, Any]:
    """Read a config file, which is in UTF-8 or has the byte order mark of UTF-16. An empty file gives no settings.

    Raises:
        InputError: If the file cannot be read, is not valid YAML, or does not hold a mapping.
    """
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES)
        encoding = "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
        content = parse(data.decode(encoding), str(path))
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line} isn't UTF-8. Save the config as UTF-8.") from None
    except OSError as error:
        raise InputError(f"Can't read the config {path}: {error.strerror}.") from None
    if content is not None and not isinstance(content, dict):
        raise InputError(f"{path} should hold keys and values, such as 'threshold: 0'.")
    return content or {}


def parse(text: str, source: str) -> Any:
    """Parse YAML text.

    Args:
        text: The YAML.
        source: The file or the flag that the text comes from, for error messages.

    Raises:
        InputError: If the text is not valid YAML, repeats a key, or has too many values.

    Example:
        >>> parse("{ON: 1e-5, 7: [NO, 007, null]}", "example")
        {'ON': 1e-05, '7': ['NO', '007', None]}
    """
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        if mark is None:
            raise InputError(f"{source}: {error.problem}.") from None
        has_unusual_spaces = re.search("[\t\xa0]", mark.buffer or "")
        hint = " Use plain spaces, not tabs or no-break spaces." if has_unusual_spaces else ""
        raise InputError(f"{source}, line {mark.line + 1}: {error.problem}.{hint}") from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise InputError(f"{source} is not valid YAML: {' '.join(str(error).split())}") from None


def dump(content: Any) -> str:
    """Return the content as YAML text, with its keys in their current order and no aliases."""
    text: str = yaml.dump(content, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=100)
    return text


def is_scalar(text: str) -> bool:
    """Return whether the text would be read as a number, a boolean or null."""
    return any(re.fullmatch(pattern, text) for tag, pattern in _TAG_PATTERNS.items() if tag != "merge")


class _Loader(yaml.SafeLoader):
    """A safe loader for this dialect of YAML."""

    # Start without PyYAML's patterns. Ours are added at the end of this module.
    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # type: ignore[misc]

    def construct_document(self, node: yaml.Node) -> Any:
        """Build the document, unless expanding its aliases would give too many values."""
        if _count_values(node, {}) > MAX_VALUES:
            raise yaml.MarkedYAMLError(problem=f"with its aliases written out, it has over {MAX_VALUES:,} values")
        return super().construct_document(node)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        """Build a dictionary whose keys are text, and refuse a key that is repeated or is not a scalar."""
        seen_keys: set[str] = set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise yaml.MarkedYAMLError(problem="a key must be a name", problem_mark=key.start_mark)
            if key.value in seen_keys:
                raise yaml.MarkedYAMLError(problem=f"the key {key.value!r} is repeated", problem_mark=key.start_mark)
            seen_keys.add(key.value)
        self.flatten_mapping(node)
        return {key.value: self.construct_object(value, deep=True) for key, value in node.value}


class _Dumper(yaml.SafeDumper):
    """A safe dumper that quotes any text which `_Loader` or plain PyYAML would read as something other than text."""

    def ignore_aliases(self, data: Any) -> bool:
        """Write a repeated object out in full each time."""
        return True


def _count_values(node: yaml.Node, counts: dict[int, float]) -> float:
    """Count the values in a node with its aliases expanded, without expanding them.

    Args:
        node: A node of the document.
        counts: The counts so far, by the `id` of the node. An alias is the same node as its anchor, so each node is
            visited only once.
    """
    if isinstance(node, yaml.ScalarNode):
        return 1 + len(node.value) // CHARACTERS_PER_VALUE
    if id(node) not in counts:
        counts[id(node)] = math.inf  # This is the result for a node that contains itself.
        children = node.value if isinstance(node, yaml.SequenceNode) else chain.from_iterable(node.value)
        counts[id(node)] = 1 + sum(_count_values(child, counts) for child in children)
    return counts[id(node)]


for _tag, _pattern in _TAG_PATTERNS.items():
    for _class in (_Loader, _Dumper):
        _class.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"(?:{_pattern})$"), None)
