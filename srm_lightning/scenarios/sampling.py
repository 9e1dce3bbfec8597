"""Samples from a law. A user's law is checked, since a faulty one would give a plausible answer."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from srm_lightning.config.settings import CustomLawSettings, LawSettings
from srm_lightning.config.user_code import blaming, import_object, require_recorded
from srm_lightning.errors import InputError, suggest
from srm_lightning.scenarios.laws import Beta, Gaussian, Law, StudentT
from srm_lightning.scenarios.positions import members_pnl
from srm_lightning.scenarios.table import Array, Scenarios, check_size

LAWS: dict[str, Callable[..., Law]] = {"beta": Beta, "gaussian": Gaussian, "student_t": StudentT}


class Holding(Law):
    """The law of the members' P&L, when they hold `positions` in instruments that follow `law`."""

    def __init__(self, law: Law, positions: pd.DataFrame) -> None:
        self.law, self.positions = law, positions
        self.names, self.heavy_tailed = tuple(positions.index), law.heavy_tailed

    def draw(self, rows: int, rng: np.random.Generator) -> Array:
        return members_pnl(draw(self.law, rows, rng), self.positions).pnl


class Subset(Law):
    """The law of some of another's columns."""

    def __init__(self, law: Law, names: Sequence[str]) -> None:
        for name in names:
            if name not in names_of(law):
                raise InputError(f"scenarios.columns: the law has no {name!r}. {suggest(name, names_of(law))}")
        self.law, self.names, self.heavy_tailed = law, tuple(names), law.heavy_tailed

    def draw(self, rows: int, rng: np.random.Generator) -> Array:
        return draw(self.law, rows, rng).only(self.names).pnl


def build_law(settings: LawSettings) -> Law:
    if not isinstance(settings, CustomLawSettings):
        return LAWS[settings.kind](**settings.model_dump(exclude=set(LawSettings.model_fields)))
    require_recorded(settings.args, "scenarios.args")
    code = import_object(settings.target, "scenarios.target")
    with blaming("scenarios.target", settings.target):
        law = code(**settings.args)
    if not isinstance(law, Law):
        raise InputError(f"scenarios.target: {settings.target} should be a subclass of srm_lightning.Law.")
    return law


def train_and_test(law: Law, n_train: int, n_test: int, seed: int) -> tuple[Scenarios, Scenarios]:
    """Two samples from separate streams, so that neither depends on the other's size."""
    names = names_of(law)
    for key, rows in (("n_train", n_train), ("n_test", n_test)):
        check_size(rows, len(names), what=f"The sample that {key} asks for")
    first, again = (draw(law, min(n_test, 8), np.random.default_rng(seed)).pnl for _ in range(2))
    if not np.array_equal(first, again):
        raise InputError(
            f"{_label(law)} gave different scenarios from the same generator. Take all the randomness in draw from "
            "rng, so that runs can be repeated and resumed, and all devices see the same sample."
        )
    train, test = np.random.default_rng(seed).spawn(2)
    note = f"Drew {n_train:,} training and {n_test:,} test scenarios of {len(names)} institutions."
    return draw(law, n_train, train), draw(law, n_test, test, note)


def draw(law: Law, rows: int, rng: np.random.Generator, *notes: str) -> Scenarios:
    names = names_of(law)
    try:
        drawn: Any = law.draw(rows, rng)
        if hasattr(drawn, "columns") and set(drawn.columns) == set(names):
            drawn = drawn[list(names)]
        pnl = np.require(np.asarray(drawn), np.float64, ["C", "W"])
    except Exception as error:  # whatever the user's code raises
        raise InputError(f"{_label(law)} failed to draw: {type(error).__name__}: {error}") from error
    if pnl.shape != (rows, len(names)):
        raise InputError(f"{_label(law)} drew the shape {pnl.shape} for {rows} rows of {len(names)} names.")
    try:
        return Scenarios(pnl, names, notes=notes)
    except InputError as error:
        raise InputError(f"{_label(law)} drew scenarios that can't be used. {error}") from None


def names_of(law: Law) -> tuple[str, ...]:
    names = getattr(law, "names", None)
    if isinstance(names, str) or not hasattr(names, "__len__") or not len(law.names):
        raise InputError(f"{_label(law)} needs an attribute `names`, which lists the institutions.")
    return tuple(map(str, law.names))


def _label(law: Law) -> str:
    return f"scenarios.target: the law {type(law).__name__}"
