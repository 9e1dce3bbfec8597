"""`study`, which makes an ordinary run for each seed and each combination of settings."""

import os
import secrets
import traceback
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

from srm_lightning.api.arguments import collect_settings
from srm_lightning.api.context import RunContext, run_context
from srm_lightning.api.result import Study
from srm_lightning.api.solve import Run
from srm_lightning.api.spec import PythonInputs
from srm_lightning.config.grid import DEFAULT_SEED_COUNT, Grid, build_grid
from srm_lightning.config.overrides import apply_overrides
from srm_lightning.config.settings import Config
from srm_lightning.config.validation import validate
from srm_lightning.errors import InputError, Interrupted, NumericalError
from srm_lightning.output.folder import to_local_path
from srm_lightning.output.store import build_result_json, read_history, read_result_json
from srm_lightning.output.study_folder import list_finished_runs, name_run_folder, open_study, write_study
from srm_lightning.output.terminal import ProgressBar
from srm_lightning.results.study import StudyRun
from srm_lightning.training.launcher import configure_ranks

# These settings may change when a study is continued, because they don't change what a run computes.
_FREE_KEYS = (
    "seed",
    "output_dir",
    "wandb.",
    "report.",
    "trainer.accelerator",
    "trainer.devices",
    "trainer.enable_progress_bar",
)
# The keys whose place is taken by each kind of object that may be given in Python.
_KEYS_OF_INPUTS = {
    "scenarios": ("scenarios.path", "scenarios.kind", "scenarios.target", "scenarios.args"),
    "positions": ("scenarios.positions",),
    "institution_table": ("institution_table",),
    "utility": ("utility",),
}


def study(
    scenarios: Any,
    /,
    utility: Any = None,
    *,
    seeds: int | Sequence[int] = DEFAULT_SEED_COUNT,
    vary: Mapping[str, Sequence[Any]] | None = None,
    weights: Any = None,
    **settings: Any,
) -> Study:
    """Solve a problem for every seed and every combination of some settings, and tabulate the results.

    A run that fails is recorded, and the study goes on. With `output_dir`, each run gets a folder there, and calling
    this function again does only the runs that are missing.

    Args:
        scenarios: The scenarios, as for `solve`.
        utility: The utility, as for `solve`.
        seeds: The number of seeds, counted from 0, or a list of them.
        vary: The values to try for each of some dotted keys of the config, such as `{"primal.lr": [1e-3, 1e-2]}`.
        weights: The probabilities of the rows, for a table in memory.
        **settings: The settings that the runs share, as for `solve`.

    Returns:
        The study, with `runs`, `table`, `warnings`, `summary()`, `figures()` and `save(folder)`.

    Raises:
        InputError: If no combination is valid, every run fails, or the folder has runs with other settings.

    Example:
        >>> law = {"kind": "beta", "institutions": 3, "n_test": 500}
        >>> found = study(law, seeds=2, vary={"threshold": [-1, -2]}, method="reference")
        >>> len(found.runs), found.table["threshold"].tolist()
        (4, [-1, -2])
    """
    if "seed" in settings:
        raise InputError("A study takes seeds, which is a count or a list, and not seed.")
    vary = {} if vary is None else vary
    output_dir = settings.pop("output_dir", None)
    folder = None if output_dir is None else to_local_path(output_dir)
    varies_utility = isinstance(vary, Mapping) and any(key.partition(".")[0] == "utility" for key in vary)
    content, inputs = collect_settings(scenarios, utility, weights, settings, needs_utility_section=varies_utility)

    def build_config(changes: dict[str, Any]) -> Config:
        _check_inputs_are_not_varied(inputs, list(changes))
        return validate(apply_overrides(_copy_sections(content), _copy_sections(changes)))

    with run_context() as context:
        return run_study(build_grid(build_config, seeds, vary), inputs, folder, context)


def run_study(grid: Grid, inputs: PythonInputs, folder: Path | None, context: RunContext) -> Study:
    """Make each run that the folder lacks, and then write the study's tables and report.

    Args:
        grid: The seeds, and the config of each combination.
        inputs: The objects that take the place of files.
        folder: The study's folder, or None to write nothing.
        context: The signals, and whether to show progress. Its tracker collects the runs' messages about W&B.
    """
    for config in grid.configs.values():
        _check_can_repeat(config, context)
    group = f"{'study' if folder is None else folder.absolute().name}-{secrets.token_hex(2)}"
    if folder is not None:
        group = context.exit_stack.enter_context(open_study(folder, _collect_fixed_settings(grid), group))

    def configure(index: int, seed: int) -> Config:
        config = grid.configs[index]
        run_group = config.wandb.group or os.environ.get("WANDB_RUN_GROUP") or group
        return config.with_settings({"seed": seed, "wandb.group": run_group})

    for index in grid.configs:  # One finished run of each combination shows whether the scenarios have changed.
        for seed, run_folder in [] if folder is None else list_finished_runs(folder, index)[:1]:
            Run(configure(index, seed), inputs, run_folder, RunContext(context.signals)).check_inputs_are_unchanged()

    runs = []
    # The seed changes slowest, so that an interrupted study has about as many runs of each combination.
    pending = list(product(grid.seeds, range(len(grid.combinations))))
    with ProgressBar(context.shows_progress) as bar:
        for done, (seed, index) in enumerate(pending):
            bar.advance("runs", done, len(pending))
            name = None if folder is None else name_run_folder(index, grid.combinations[index], seed)
            run = StudyRun(index, seed, name, failure=grid.failures.get(index))
            if index in grid.configs:
                run = _complete(run, configure(index, seed), inputs, folder, context)
            runs.append(run)

    if all(run.failure is not None for run in runs):
        raise InputError(f"Every run of the study failed. The first says: {runs[0].failure}")
    runs.sort(key=lambda run: run.combination)
    labels = next(iter(grid.configs.values())).report
    result = Study(combinations=grid.combinations, seeds=grid.seeds, _runs=runs, _labels=labels)
    if folder is not None:
        context.signals.defer()
        write_study(result, folder, has_run_folders=True)
    return result


def _check_can_repeat(config: Config, context: RunContext) -> None:
    """Refuse a setting that can't apply to many runs in one process."""
    if configure_ranks(context.single_rank(), config.trainer, may_run_alone=False).world_size > 1:
        raise InputError("A study runs on one device. Set trainer.devices to 1, or spread the runs with a W&B sweep.")
    if "WANDB_RUN_ID" in os.environ and config.wandb.mode != "disabled":
        raise InputError("WANDB_RUN_ID is set, which would merge all the runs of a study into one. Unset it.")


def _complete(
    run: StudyRun, config: Config, inputs: PythonInputs, study_folder: Path | None, context: RunContext
) -> StudyRun:
    """Read a run's outcome from its folder, or else begin or resume the run. Any error becomes its `failure`."""
    signals = context.signals
    folder = None if study_folder is None else study_folder / str(run.folder)
    try:
        if folder is not None and (folder / "result.json").exists():
            return run._replace(result=read_result_json(folder), history=read_history(folder))
        resume = folder is not None and (folder / "config.yaml").exists()
        with run_context(signals, print_message=context.tracker.messages.append) as inner_context:
            result = Run(config, inputs, folder, inner_context, resume).execute()
        return run._replace(result=build_result_json(result), history=result.history)
    except (InputError, NumericalError) as error:
        return run._replace(failure=str(error))
    except Exception as error:  # A user's network or method may raise anything.
        frames = traceback.extract_tb(error.__traceback__)[-3:]
        places = ", then ".join(f"{Path(frame.filename).name}:{frame.lineno}" for frame in frames)
        return run._replace(failure=f"{type(error).__name__}: {error} (in {places})")
    finally:
        # A run defers signals while it writes its files, and must not swallow one that is meant to end the study.
        signals.deferred = False
        if signals.received:
            raise Interrupted(signals.received)


def _collect_fixed_settings(grid: Grid) -> list[dict[str, Any]]:
    """Return, for each combination, the settings that must stay the same when the study is continued.

    Defaults are left out, so that a key which a later release adds is not taken for a change.
    """
    sections = {index: config.model_dump(exclude_defaults=True) for index, config in grid.configs.items()}
    return [
        combination | dict(_list_fixed_settings(sections.get(index, {})))
        for index, combination in enumerate(grid.combinations)
    ]


def _list_fixed_settings(section: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the dotted key and the value of each setting in a section of the config, except the free ones."""
    for name, value in section.items():
        key = f"{prefix}{name}"
        if isinstance(value, Mapping):
            yield from _list_fixed_settings(value, f"{key}.")
        elif not key.startswith(_FREE_KEYS):
            yield key, value


def _check_inputs_are_not_varied(inputs: PythonInputs, varied_keys: Sequence[str]) -> None:
    """Refuse to vary a key that would have no effect, because an object takes its place."""
    for name, keys in _KEYS_OF_INPUTS.items():
        for key in varied_keys:
            is_replaced = key.startswith(keys) or any(other.startswith(f"{key}.") for other in keys)
            if getattr(inputs, name) is not None and is_replaced:
                raise InputError(f"vary: {key} can't change, because the argument {name} is a Python object.")


def _copy_sections(content: Any) -> Any:
    """Copy nested dictionaries, but not the values in them, which may be a user's objects."""
    return {key: _copy_sections(value) for key, value in content.items()} if isinstance(content, dict) else content
