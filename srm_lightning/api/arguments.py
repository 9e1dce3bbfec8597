"""From the arguments of `solve`, `compare` and `rolling` to a config, and the objects that a config can't hold."""

import warnings
from collections.abc import Mapping
from os import PathLike
from typing import Any

import pandas as pd

from srm_lightning.api.inputs import InMemory
from srm_lightning.config.section import Section
from srm_lightning.config.settings import Config, LawSettings, SharingSettings, TableSettings
from srm_lightning.config.validation import validate
from srm_lightning.errors import InputError, format_names, suggest
from srm_lightning.problem.exponential import RiskAverse
from srm_lightning.problem.serialisation import BUILT_IN_UTILITIES
from srm_lightning.scenarios.reading.cells.column import tidy
from srm_lightning.scenarios.sources import as_settings, take_positions, with_weights


def from_arguments(
    scenarios: Any, utility: Any, weights: Any, settings: dict[str, Any], model: type[Config] = Config
) -> tuple[Config, InMemory]:
    sections = (model, TableSettings, LawSettings, SharingSettings)
    known = {key for section in sections for key in section.model_fields} - {"scenarios"} | {"scenario_seed"}
    for key in settings:
        if key not in known:
            raise InputError(f"Unknown setting {key!r}. {suggest(key, sorted(known))}")

    def take(model: type[Section]) -> dict[str, Any]:
        return {key: settings.pop(key) for key in model.model_fields if key in settings and key != "seed"}

    seed = {"seed": settings.pop("scenario_seed")} if "scenario_seed" in settings else {}
    section, table = as_settings(scenarios, take(TableSettings) | take(LawSettings) | seed)
    if getattr(table, "requires_grad", False):
        message = "The P&L requires a gradient, and none flows through this call. Use srm.SystemicRisk for that."
        warnings.warn(message, stacklevel=3)
    positions = take_positions(section)
    if weights is not None:
        section, table = with_weights(section, table, weights)
    sharing = {**(settings.pop("sharing", None) or {}), **take(SharingSettings)}
    if isinstance(sharing.get("groups"), pd.Series):
        sharing["groups"] = groups_of(sharing["groups"])
    if isinstance(utility := as_section(utility, always=model is not Config), Mapping):
        settings["utility"], utility = utility, None
    members = settings.get("institution_table")
    if isinstance(members, pd.DataFrame):
        settings["institution_table"] = "the DataFrame"
    elif not isinstance(members, str | PathLike | Mapping | None):
        raise InputError(f"institution_table should be a path or a DataFrame; got {type(members).__name__}.")
    config = validate({"wandb": {"mode": "disabled"}, **settings, "scenarios": section, "sharing": sharing}, model)
    return config, InMemory(table, utility, members if isinstance(members, pd.DataFrame) else None, positions)


def groups_of(labels: "pd.Series[Any]") -> Any:
    """Each group's members, from each institution's group. A Series of lists of members is that already."""
    if any(pd.api.types.is_list_like(label) for label in labels):
        return labels
    if blank := [str(name) for name, label in labels.items() if pd.isna(label) or not tidy(label)]:
        raise InputError(f"sharing.groups has no group for {format_names(blank)}.")
    groups: dict[str, list[str]] = {}
    for name, label in labels.items():
        groups.setdefault(tidy(label), []).append(tidy(name))
    return groups


def as_section(utility: Any, always: bool) -> Any:
    """A built-in utility as its config section, `always` or if it names a column. Any other stays as it is."""
    if type(utility) not in BUILT_IN_UTILITIES.values():
        return utility
    if not isinstance(utility, RiskAverse):
        return utility.describe() if always else utility
    held = {"alpha": "_given_alpha", "alpha_per_std": "_alpha_per_std", "beta": "_given_beta", "p": "p"}
    given = {key: getattr(utility, name) for key, name in held.items() if hasattr(utility, name)}
    names_a_column = any(isinstance(value, str) for value in given.values())
    return {"kind": utility.kind, **given} if always or names_a_column else utility
