"""The failures that reach a user as one message, without a traceback."""

import json
import re
import shlex
import sys
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Any

MOST_ADVICE = 4


class InputError(ValueError):
    """The config, the data or the problem they describe can't be used. The message names the cause.

    >>> import srm_lightning as srm
    >>> srm.solve([[1.0], [2.0]], tolerance=0)
    Traceback (most recent call last):
    srm_lightning.errors.InputError: tolerance should be greater than 0; got 0.
    """

    def __init__(self, cause: str, *advice: Mapping[str, object]) -> None:
        """Each piece of `advice` holds keys of `scenarios` that would settle the matter, the likeliest first."""
        self.cause, self.choices = cause, advice[:MOST_ADVICE]
        self.advice = [f"Try: {_as_flags(settings)}" for settings in self.choices]
        super().__init__("\n".join([cause, *self.advice]))


class UnboundedError(InputError):
    """The capital needed has no finite minimum."""

    def __init__(self) -> None:
        super().__init__(
            "The problem is unbounded: moving ever more cash between institutions keeps lowering the "
            "capital needed. Use a utility that penalises large losses more steeply than it rewards any "
            "institution's gains, or set sharing.floor."
        )


class NumericalError(ArithmeticError):
    """The computation overflowed or diverged, so there is no number to report.

    >>> import srm_lightning as srm
    >>> try:
    ...     srm.solve([[1.0], [-2.0]], method="paper", primal={"optimizer": "sgd", "lr": 1e30})
    ... except srm.NumericalError as error:
    ...     print(str(error)[:22])
    The primal loss became
    """


class ReportedByRankZero(Exception):
    """Marks, as its `__cause__`, an error that every rank raises and that only the first need report."""


class Interrupted(KeyboardInterrupt):
    """A signal ended the run. Under `rolling`, `finished` is the answer for the windows that were done."""

    finished: Any = None

    def __init__(self, signal_number: int) -> None:
        super().__init__(f"stopped by signal {signal_number}")
        self.signal_number = signal_number


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or lists them when none is near.

    >>> suggest("treshold", ["threshold", "seed"])
    "Did you mean 'threshold'?"
    """
    by_lower = {choice.lower(): choice for choice in choices}
    near = get_close_matches(word.lower(), by_lower, n=1)
    return f"Did you mean {by_lower[near[0]]!r}?" if near else f"The choices are {format_names(by_lower.values())}."


def format_names(names: Iterable[str], most: int = 12) -> str:
    """Quoted names for a message, cut short when there are many.

    >>> format_names("abc", most=2)
    "'a', 'b' and 1 more"
    """
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def typeable(name: str) -> str:
    """A name as advice spells it: on one line, and with nothing that would steer a terminal."""
    return escape_controls(" ".join(name.split()))


def shell_quote(text: str) -> str:
    """As one argument, for the shells of this system."""
    if sys.platform != "win32":
        return shlex.quote(text)
    return text if re.fullmatch(r"[\w.:/\\-]+", text) else '"{}"'.format(text.replace('"', '""'))


def _as_flags(settings: Mapping[str, object]) -> str:
    """Flags that a shell passes on unchanged.

    >>> print(_as_flags({"field": "Adj Close", "exclude": ["$x"], "header": True}))
    --scenarios.field 'Adj Close' --scenarios.exclude '["$x"]' --scenarios.header true
    """
    flags = []
    for key, value in settings.items():
        if isinstance(value, list):
            value = [typeable(item) if isinstance(item, str) else item for item in value]
        text = typeable(value) if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
        if isinstance(value, list) and sys.platform == "win32":  # its shells disagree about a quote within a quote
            items = ("'{}'".format(item.replace("'", "''")) if isinstance(item, str) else str(item) for item in value)
            text = f"[{', '.join(items)}]"
        flags.append(f"--scenarios.{key}{'=' if text.startswith('--') else ' '}{shell_quote(text)}")
    return " ".join(flags)


def escape_controls(text: str) -> str:
    r"""Users' text with the characters that would steer a terminal spelled out.

    >>> print(escape_controls("A\x1b[31m"))
    A\x1b[31m
    """
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)
