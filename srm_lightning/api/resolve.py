"""The problem that a config describes, and the config that repeats it."""

import hashlib
from collections.abc import Collection
from typing import Any

from srm_lightning.config import yaml_files
from srm_lightning.config.settings import Config
from srm_lightning.config.validation import validate
from srm_lightning.output.files import INPUT, weight_name
from srm_lightning.problem.exponential import RiskAverse
from srm_lightning.problem.problem import Problem
from srm_lightning.problem.serialisation import build_utility
from srm_lightning.scenarios.sources import ScenarioSource
from srm_lightning.solvers.draws import Dependence
from srm_lightning.streaming.answer import refuse_what_needs_memory

# An alpha that was spelled out still follows the standard deviations if it agrees with them to this share.
SAME_ALPHA = 1e-9
# Settings that came after format version 1, with the values that it implied. At those they are left out of a
# fingerprint, so that a run which began under that version still resumes.
_ADDED = (
    ("start", "auto"),
    ("network", None),
    ("inputs", "auto"),
    ("lr_scheduler", None),
    ("centre_inputs", False),
    ("level", 0),
    ("buffers", 0),
)


def build_problem(config: Config, split: ScenarioSource, utility: Any = None) -> Problem:
    """`utility`, an object, takes the place of the config's."""
    if split.stream is not None:
        refuse_what_needs_memory(config)
    Dependence.of(split.evaluation, config.error_lag)  # a lag that is too long is refused before anything is solved
    utility = build_utility(**config.utility.model_dump(exclude_none=True)) if utility is None else utility
    of_problem = config.model_dump(include={"threshold", "level", "buffers"})
    problem = Problem(split.evaluation, utility, **of_problem, **config.sharing.model_dump())
    per_std = config.at("utility.alpha_was_per_std")
    if per_std and isinstance(problem.utility, RiskAverse):
        is_still_so = ((problem.utility.alpha * problem.measured_std / per_std - 1).abs() < SAME_ALPHA).all()
        problem.utility.per_std = per_std if is_still_so else problem.utility.per_std
    return problem


def resolve(config: Config, problem: Problem, split: ScenarioSource) -> Config:
    """With alpha spelled out, the file's whole path, and no output folder, so that it can run again."""
    utility = config.utility.model_dump() if config.utility.kind == "custom" else problem.utility.describe()
    if isinstance(problem.utility, RiskAverse):
        utility["alpha_was_per_std"] = problem.utility.per_std
    changed = {"output_dir": None, "scenarios": scenario_section(split), "utility": utility}
    return validate(dict(config) | changed | problem.describe())


def scenario_section(split: ScenarioSource) -> dict[str, Any]:
    """The settings that give these scenarios again. A table from memory is saved beside the config."""
    section = split.settings.model_dump()
    if split.table is None:
        return section | dict(split.plan)
    kept = {key: section[key] for key in ("holdout", "seed", "volatility_decay", "positions")}
    # The saved table is the one that was read, so no doubt about it is open.
    as_saved = {"layout": "wide", "columns": list(split.table.names), "check_values": False, "skip_rows": []}
    return {"path": INPUT, "weight_column": weight_name(split.table), **kept, **as_saved}


def fingerprints(
    config: Config, problem: Problem, split: ScenarioSource, columns: Collection[str] = ()
) -> dict[str, str]:
    """Digests of everything that must be unchanged for a run to be resumed.

    `columns` are the keys whose values a resumed run takes from the institution table again.
    """
    free = {"output_dir", "scenarios", "institution_table", "error_lag", "trainer", "wandb"}
    sections = config.model_dump(exclude=free)
    sections["utility"].pop("alpha_was_per_std", None)
    for stage in ("primal", "dual"):
        sections[stage] = {key: value for key, value in sections[stage].items() if (key, value) not in _ADDED}
    parts = {name: yaml_files.dump(value) for name, value in sections.items() if (name, value) not in _ADDED}
    if split.stream is not None:
        parts["scenarios"] = repr((split.stream.checksums, 0 if split.law is None else len(split.training)))
        parts |= {} if split.positions is None else {"positions": split.positions.to_csv()}
    elif split.positions is None or split.source is None:
        tables = {id(table): table for table in (split.training, split.evaluation)}.values()
        parts["scenarios"] = "".join(table.fingerprint() for table in tables)
    else:  # not their product, which may round otherwise on another machine
        rows = (len(split.training), split.kept is None or split.kept.tolist(), config.at("scenarios.volatility_decay"))
        parts["scenarios"] = split.source.fingerprint() + repr(rows)
        parts["positions"] = split.positions.to_csv()
    parts["scenarios"] += "fresh" if split.fresh else ""
    if columns:
        parts["institution_table"] = yaml_files.dump({key: config.at(key) for key in columns})
    if not problem.utility.is_built_in:  # its code may change under the same name, so ask it for some values
        values = problem.utility(problem.sketch.pnl[:64])
        parts["utility"] += " ".join(f"{value:.7g}" for value in values.tolist())
    return {name: hashlib.sha256(text.encode()).hexdigest()[:32] for name, text in parts.items()}
