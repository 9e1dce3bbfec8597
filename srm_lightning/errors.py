"""The exceptions that reach a user as one message without a traceback, and helpers for writing those messages."""

import json
import re
import shlex
import sys
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Any

# An `InputError` suggests at most this many ways to correct the settings.
MAX_SUGGESTIONS = 4


class InputError(ValueError):
    """An error in the config, in the data, or in the problem that they describe. The message names the cause.

    Args:
        cause: The message that says what is wrong.
        *advice: Ways to correct the error, with the most likely first. Each maps keys of a section to values.
        section: The section of the config that has those keys.

    Attributes:
        cause: The message without the advice.
        choices: The first few of the ways to correct the error, as mappings.
        advice: The same corrections as lines of text, each with command-line flags to try.

    Example:
        >>> import srm_lightning as srm
        >>> srm.solve([[1.0], [2.0]], tolerance=0)
        Traceback (most recent call last):
        srm_lightning.errors.InputError: tolerance should be greater than 0; got 0.
    """

    def __init__(self, cause: str, *advice: Mapping[str, object], section: str = "scenarios") -> None:
        self.cause = cause
        self.choices = advice[:MAX_SUGGESTIONS]
        self.advice = [f"Try: {_format_flags(section, settings)}" for settings in self.choices]
        super().__init__("\n".join([cause, *self.advice]))


class UnboundedError(InputError):
    """The error for a problem in which the capital needed has no finite minimum."""

    def __init__(self) -> None:
        super().__init__(
            "The problem is unbounded: moving ever more cash between institutions keeps lowering the "
            "capital needed. Use a utility that penalises large losses more steeply than it rewards any "
            "institution's gains, or set sharing.floor."
        )


class NumericalError(ArithmeticError):
    """The error for a computation that overflowed or diverged, so that there is no number to report.

    Example:
        >>> import srm_lightning as srm
        >>> try:
        ...     srm.solve([[1.0], [-2.0]], method="paper", primal={"optimizer": "sgd", "lr": 1e30})
        ... except srm.NumericalError as error:
        ...     print(str(error)[:22])
        The primal loss became
    """


class ReportedByRankZero(Exception):
    """A marker for an error that every rank raises, but only rank zero should print. It is that error's `__cause__`."""


class Interrupted(KeyboardInterrupt):
    """The exception that ends a run when the process receives a signal.

    Attributes:
        signal_number: The number of the signal.
        finished: Under `rolling`, the result for the windows that were solved before the signal. Otherwise None.
    """

    finished: Any = None

    def __init__(self, signal_number: int) -> None:
        super().__init__(f"stopped by signal {signal_number}")
        self.signal_number = signal_number


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that suggests the choice nearest to a mistyped word, or lists the choices if none is near.

    Example:
        >>> suggest("treshold", ["threshold", "seed"])
        "Did you mean 'threshold'?"
    """
    choices_by_lowercase = {choice.lower(): choice for choice in choices}
    matches = get_close_matches(word.lower(), choices_by_lowercase, n=1)
    if matches:
        return f"Did you mean {choices_by_lowercase[matches[0]]!r}?"
    return f"The choices are {format_names(choices_by_lowercase.values())}."


def format_names(names: Iterable[str], most: int = 12) -> str:
    """Quote names and join them for a message. Only the first `most` are shown, and the rest are counted.

    Example:
        >>> format_names("abc", most=2)
        "'a', 'b' and 1 more"
    """
    quoted_names = [repr(name) for name in names]
    text = ", ".join(quoted_names[:most])
    if len(quoted_names) > most:
        text += f" and {len(quoted_names) - most} more"
    return text


def escape_controls(text: str) -> str:
    r"""Replace unprintable characters with their escape sequences, so that a user's text cannot control the terminal.

    Example:
        >>> print(escape_controls("A\x1b[31m"))
        A\x1b[31m
    """
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def make_typeable(name: str) -> str:
    """Return a name as a user can type it in a flag: with its whitespace collapsed and control characters escaped."""
    return escape_controls(" ".join(name.split()))


def shell_quote(text: str) -> str:
    """Quote text, if necessary, so that the shells of this operating system pass it on as one argument."""
    if sys.platform != "win32":
        return shlex.quote(text)
    if re.fullmatch(r"[\w.:/\\-]+", text):
        return text
    return '"' + text.replace('"', '""') + '"'


def _format_flags(section: str, settings: Mapping[str, object]) -> str:
    """Format the settings of a section as flags that a user can paste into a shell.

    Example:
        >>> print(_format_flags("scenarios", {"field": "Adj Close", "exclude": ["$x"], "header": True}))
        --scenarios.field 'Adj Close' --scenarios.exclude '["$x"]' --scenarios.header true
    """
    flags = []
    for key, value in settings.items():
        text = _format_flag_value(value)
        separator = "=" if text.startswith("--") else " "  # After a space, such a value would be read as a flag.
        flags.append(f"--{section}.{key}{separator}{shell_quote(text)}")
    return " ".join(flags)


def _format_flag_value(value: object) -> str:
    """Format the value of a flag as text or YAML, before it is quoted for the shell."""
    if isinstance(value, str):
        return make_typeable(value)
    if not isinstance(value, list):
        return json.dumps(value, ensure_ascii=False)
    items = [make_typeable(item) if isinstance(item, str) else item for item in value]
    if sys.platform != "win32":
        return json.dumps(items, ensure_ascii=False)
    # The shells of Windows disagree about double quotes within double quotes, so use YAML's single quotes.
    texts = ["'" + item.replace("'", "''") + "'" if isinstance(item, str) else str(item) for item in items]
    return f"[{', '.join(texts)}]"
