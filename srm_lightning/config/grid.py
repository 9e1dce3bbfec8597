"""The seeds and the combinations of settings that a study runs."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from itertools import product
from numbers import Integral
from typing import Any, NamedTuple

from srm_lightning.config import yaml_files
from srm_lightning.config.settings import Config
from srm_lightning.config.validation import to_plain_data
from srm_lightning.errors import InputError

DEFAULT_SEED_COUNT = 5


class Grid(NamedTuple):
    """The runs of a study, which are those of every combination with every seed.

    Attributes:
        seeds: The seeds.
        combinations: The value of each varied key in each combination, as a table shows it. Anything but a number, a
            boolean or text is described in text.
        configs: The config of each valid combination, by its index.
        failures: The reason that each other combination is invalid, by its index.
    """

    seeds: list[int]
    combinations: list[dict[str, Any]]
    configs: dict[int, Config]
    failures: dict[int, str]


def build_grid(build_config: Callable[[dict[str, Any]], Config], seeds: Any, vary: Any) -> Grid:
    """Build the config of every combination of some values, with the last key changing fastest.

    Args:
        build_config: Returns the config that results from applying some values, by dotted key, to the shared settings.
        seeds: The number of seeds, or a list of them.
        vary: The list of values for each key.

    Raises:
        InputError: If the seeds or the lists are invalid, or no combination is valid.

    Example:
        >>> from srm_lightning.config.overrides import load_config
        >>> grid = build_grid(lambda values: load_config([], values), 2, {"level": [0, 9], "primal.hidden": [[8, 8]]})
        >>> grid.seeds, grid.combinations[0], list(grid.configs), list(grid.failures)
        ([0, 1], {'level': 0, 'primal.hidden': '[8, 8]'}, [0], [1])
    """
    if not isinstance(vary, Mapping):
        raise InputError(f"vary should map each key to a list of values; got {vary!r:.80}.")
    axes = [_list_values(key, values) for key, values in vary.items()]
    labels = [dict(zip(vary, point, strict=True)) for point in product(*map(_label_values, axes))]
    grid = Grid(_list_seeds(seeds), labels, {}, {})
    for index, point in enumerate(product(*axes)):
        try:
            grid.configs[index] = build_config(dict(zip(vary, point, strict=True)))
        except InputError as error:
            grid.failures[index] = str(error)
    if not grid.configs:
        raise InputError(grid.failures[0])
    return grid


def _list_seeds(seeds: Any) -> list[int]:
    """Return the seeds that a count or a list gives."""

    def is_whole(value: Any) -> bool:
        return isinstance(value, Integral) and not isinstance(value, bool) and 0 <= int(value) < 2**63

    plain_seeds = to_plain_data(seeds)
    values = range(plain_seeds) if is_whole(plain_seeds) else plain_seeds
    is_list = isinstance(values, list | range) and all(map(is_whole, values))
    if not (is_list and 0 < len(values) == len(set(values))):
        raise InputError(
            f"seeds should be a positive count, or different whole numbers as in [3,4]; got {seeds!r:.80}."
        )
    return list(values)


def _list_values(key: str, given: Any) -> list[Any]:
    """Check the values that were given for a key, and return them as a list."""
    if key in ("seed", "output_dir"):
        raise InputError(f"vary: a study sets {key} itself for each run. Use seeds and output_dir.")
    if key.partition(".")[0] == "report":
        raise InputError(f"vary: {key} only labels the pages, so the runs would all be the same.")
    values = to_plain_data(list(given) if isinstance(given, range) else given)
    if not isinstance(values, list) or not values:
        raise InputError(f"vary: {key} needs a list of values, such as [1, 2]; got {given!r:.80}.")
    if any(value in values[:index] for index, value in enumerate(values)):
        raise InputError(f"vary: {key} has the same value twice.")
    return values


def parse_vary_flags(flags: Sequence[str]) -> dict[str, Any]:
    """Parse the values of the flag `--vary`, each of which is a key, an equals sign and a YAML list.

    >>> parse_vary_flags(["primal.lr=[1e-3,1e-2]"])
    {'primal.lr': [0.001, 0.01]}
    """
    vary = {}
    for flag in flags:
        key, equals_sign, text = flag.partition("=")
        if not equals_sign:
            raise InputError(f'--vary needs a key and a list, such as "primal.lr=[1e-3,1e-2]"; got {flag!r}.')
        if key.strip() in vary:
            raise InputError(f"--vary names {key.strip()} twice. Put all its values in one list.")
        vary[key.strip()] = yaml_files.parse(text, f"--vary {key}")
    return vary


def _label_values(values: Sequence[Any]) -> list[Any]:
    """Return a different label for each value. Objects of one class are told apart by their places in the list."""
    labels = [value if isinstance(value, int | float | str) else _describe(value) for value in values]
    counts = Counter(labels)
    return [label if counts[label] == 1 else f"{label} #{place}" for place, label in enumerate(labels, 1)]


def _describe(value: Any) -> str:
    """Describe a value in the style of YAML, and a class, a function or any other object by its name."""
    if isinstance(value, list):
        return f"[{', '.join(map(_describe, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_describe(item)}" for key, item in value.items()) + "}"
    if value is None:
        return "None"
    if isinstance(value, int | float | str):
        return str(value)
    if hasattr(value, "func"):  # This is a `functools.partial`.
        return f"{_describe(value.func)} {_describe(value.keywords)}"
    return str(getattr(value, "__name__", type(value).__name__))
