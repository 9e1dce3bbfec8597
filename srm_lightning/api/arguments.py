"""Converting the arguments of `solve` and similar functions to a config and the objects that it can't hold."""

import warnings
from collections.abc import Mapping
from os import PathLike
from typing import Any, get_args

import pandas as pd

from srm_lightning.api.spec import PythonInputs
from srm_lightning.config.section import Section
from srm_lightning.config.settings import Config, ScenarioSettings, SharingSettings
from srm_lightning.config.validation import validate
from srm_lightning.errors import InputError, format_names, suggest
from srm_lightning.problem.exponential import BaseExponential
from srm_lightning.problem.serialisation import BUILT_IN_UTILITIES
from srm_lightning.scenarios.loading import add_weight_column, as_settings, take_positions
from srm_lightning.scenarios.reading.cells.column import normalise_name
from srm_lightning.scenarios.reading.files.frames import is_data_frame, to_dataframe

# The attribute in which a built-in utility keeps each argument as it was given.
_ARGUMENT_ATTRIBUTES = {"alpha": "_given_alpha", "alpha_per_std": "_alpha_per_std", "beta": "_given_beta", "p": "p"}
# The section `scenarios` has one class for each kind.
_SCENARIO_SECTIONS: tuple[type[Section], ...] = get_args(get_args(ScenarioSettings)[0])


def parse_arguments(
    scenarios: Any, utility: Any, weights: Any, settings: dict[str, Any], model: type[Config] = Config
) -> tuple[Config, PythonInputs]:
    """Build a config from the arguments of a public function.

    Args:
        scenarios: The argument of that name in `solve`.
        utility: The argument of that name in `solve`.
        weights: The argument of that name in `solve`.
        settings: The keyword arguments. This function changes the dictionary.
        model: The class of the config.

    Returns:
        The validated config, and the tables, law and utility that were given as objects.

    Raises:
        InputError: If a setting is unknown or invalid.
    """
    # Rolling windows build the utility again for their own members, so they need its settings.
    content, inputs = collect_settings(scenarios, utility, weights, settings, model, model is not Config)
    return validate(content, model), inputs


def collect_settings(
    scenarios: Any,
    utility: Any,
    weights: Any,
    settings: dict[str, Any],
    model: type[Config] = Config,
    needs_utility_section: bool = False,
) -> tuple[dict[str, Any], PythonInputs]:
    """Do the work of `parse_arguments`, but return the config's content before it is validated.

    With `needs_utility_section`, a built-in utility that was given as an object becomes the config's section `utility`.
    """
    _check_keys(settings, model)
    options: dict[str, Any] = {}
    for section in _SCENARIO_SECTIONS:
        options |= _pop_section(settings, section)
    if "scenario_seed" in settings:
        options["seed"] = settings.pop("scenario_seed")
    scenario_section, data = as_settings(scenarios, options)
    if getattr(data, "requires_grad", False):
        message = "The P&L requires a gradient, and none flows through this call. Use srm.SystemicRisk for that."
        warnings.warn(message, stacklevel=4)
    positions = take_positions(scenario_section)
    if weights is not None:
        scenario_section, data = add_weight_column(scenario_section, data, weights)

    sharing = {**(settings.pop("sharing", None) or {}), **_pop_section(settings, SharingSettings)}
    if isinstance(sharing.get("groups"), pd.Series):
        sharing["groups"] = groups_from_labels(sharing["groups"])

    utility = utility_as_section(utility, always=needs_utility_section)
    if isinstance(utility, Mapping):
        settings["utility"] = utility
        utility = None

    institution_table = _take_institution_table(settings)
    content = {"wandb": {"mode": "disabled"}, **settings, "scenarios": scenario_section, "sharing": sharing}
    return content, PythonInputs(data, utility, institution_table, positions)


def groups_from_labels(labels: "pd.Series[Any]") -> Any:
    """Convert a Series of each institution's group to a mapping from each group to its members.

    A Series of lists of members is such a mapping already, and is returned as it is.
    """
    if any(pd.api.types.is_list_like(label) for label in labels):
        return labels
    blank = [str(name) for name, label in labels.items() if pd.isna(label) or not normalise_name(label)]
    if blank:
        raise InputError(f"sharing.groups has no group for {format_names(blank)}.")
    groups: dict[str, list[str]] = {}
    for name, label in labels.items():
        groups.setdefault(normalise_name(label), []).append(normalise_name(name))
    return groups


def utility_as_section(utility: Any, always: bool) -> Any:
    """Return a built-in utility's config section, or else the utility as it is.

    Args:
        utility: Whatever the user gave as the utility.
        always: Whether to convert every built-in utility. Otherwise only one that names a column of the institution
            table is converted.
    """
    if type(utility) not in BUILT_IN_UTILITIES.values():
        return utility
    if not isinstance(utility, BaseExponential):
        return utility.describe() if always else utility
    arguments = {key: getattr(utility, name) for key, name in _ARGUMENT_ATTRIBUTES.items() if hasattr(utility, name)}
    names_a_column = any(isinstance(value, str) for value in arguments.values())
    return {"kind": utility.kind, **arguments} if always or names_a_column else utility


def _check_keys(settings: Mapping[str, Any], model: type[Config]) -> None:
    """Refuse any keyword that is not a setting, and suggest the nearest one."""
    known = {"scenario_seed"}
    sections: list[type[Section]] = [model, *_SCENARIO_SECTIONS, SharingSettings]
    for section in sections:
        known.update(section.model_fields)
    known.remove("scenarios")
    for key in settings:
        if key not in known:
            raise InputError(f"Unknown setting {key!r}. {suggest(key, sorted(known))}")


def _pop_section(settings: dict[str, Any], section: type[Section]) -> dict[str, Any]:
    """Remove the keys of a section from the settings, and return them. `seed` stays, as it is the top-level seed."""
    return {key: settings.pop(key) for key in section.model_fields if key in settings and key != "seed"}


def _take_institution_table(settings: dict[str, Any]) -> pd.DataFrame | None:
    """Return the institution table if it is a DataFrame, and leave a placeholder for it in the settings."""
    table = settings.get("institution_table")
    if is_data_frame(table):
        settings["institution_table"] = "the DataFrame"
        return to_dataframe(table, "institution_table")
    if not isinstance(table, str | PathLike | Mapping | None):
        raise InputError(f"institution_table should be a path or a DataFrame; got {type(table).__name__}.")
    return None
