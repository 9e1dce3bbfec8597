"""The commands that solve: `train`, `compare`, `rolling`, `study`, `what-if` and `explain`. Each returns an exit code.

Importing torch takes seconds, so each command checks its arguments and its config before it imports the rest.
"""

import copy
import os
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from srm_lightning.config import yaml_files
from srm_lightning.config.grid import DEFAULT_SEED_COUNT, build_grid, parse_vary_flags
from srm_lightning.config.overrides import apply_overrides, load_config
from srm_lightning.config.settings import Config, RollingConfig
from srm_lightning.config.table_settings import TableSettings, check_not_url
from srm_lightning.errors import InputError, Interrupted, NumericalError, UnboundedError, escape_controls, shell_quote
from srm_lightning.signals import Signals

NOT_CONVERGED = 3


def train(paths: list[Path], resume: Path | None, overrides: dict[str, Any], print_only: bool, signals: Signals) -> int:
    """Solve a problem, print its summary and write its folder.

    Args:
        paths: The config files. A later one overrides an earlier one.
        resume: The folder of a run to continue, in place of config files.
        overrides: The settings from the command line, by dotted key.
        print_only: Whether to print the config and stop.
        signals: The process's signal handlers.
    """
    if resume is not None and not (resume / "config.yaml").is_file():
        raise InputError(f"--resume: {resume} is not a run's folder; it has no config.yaml.")
    config = load_config(paths if resume is None else [resume / "config.yaml"], overrides)
    if print_only:
        return _print_config(config, config.method)
    if resume is not None and config.output_dir is not None:
        raise InputError("--resume continues in the run's own folder, so output_dir can't be set.")
    if resume is not None and (resume / "result.json").exists():
        return _show_finished_run(resume)
    _check_files_exist(config)
    if config.trainer.devices != 1 and _is_started_from_archive():
        signals.defer()  # Ctrl-C reaches the other process too.
        return subprocess.call([sys.executable, "-m", "srm_lightning", *sys.argv[1:]])

    from srm_lightning.api.context import run_context
    from srm_lightning.api.solve import Run
    from srm_lightning.api.spec import PythonInputs

    folder = resume or _choose_folder(config, paths)
    with run_context(signals, config.shows_progress, _show_summary, _show) as context:
        run = Run(config, PythonInputs(), folder, context, resume is not None, only_rank_zero_returns=True)
        if run.ranks.rank != 0:
            # Every rank meets these errors, and rank zero reports them. A launcher that saw this rank fail would kill
            # rank zero before it could.
            with suppress(Interrupted, NumericalError, UnboundedError):
                run.assist()
            return 0
        try:
            result = run.execute()
        except Interrupted as interruption:
            command = f"srm-lightning train --resume {shell_quote(str(folder))}"
            return _report_interruption(interruption, f"To continue: {command}")
        _show_report_path(folder)
        return _exit_code(result.converged)


def compare(paths: list[Path], overrides: dict[str, Any], print_only: bool, signals: Signals) -> int:
    """Solve a problem under each sharing rule. The arguments are those of `train`."""
    config = load_config(paths, overrides)
    if print_only:
        return _print_config(config, "reference")
    _check_files_exist(config)

    from srm_lightning.api.compare import run_comparison
    from srm_lightning.api.context import run_context
    from srm_lightning.api.spec import PythonInputs

    folder = _choose_folder(config, paths, "-compare")
    try:
        with run_context(signals, config.shows_progress) as context:
            comparison = run_comparison(config, PythonInputs(), folder, context)
    except Interrupted as interruption:
        return _report_interruption(interruption, "A comparison keeps no checkpoint, so run it again.")
    _show_summary(comparison)
    _show_report_path(folder)
    return _exit_code(comparison.converged)


def rolling(paths: list[Path], overrides: dict[str, Any], print_only: bool, signals: Signals) -> int:
    """Solve each window of a history. The arguments are those of `train`."""
    config = load_config(paths, overrides, RollingConfig)
    if print_only:
        return _print_config(config, "reference")
    _check_files_exist(config)

    from srm_lightning.api.context import run_context
    from srm_lightning.api.rolling import RollingRun
    from srm_lightning.api.spec import PythonInputs

    folder = _choose_folder(config, paths, "-rolling")
    with run_context(signals, config.shows_progress, _show_summary, _show) as context:
        run = RollingRun(config, PythonInputs(), folder, context)
        try:
            series = run.execute()
        except Interrupted as interruption:
            if interruption.finished is None:
                return _report_interruption(interruption, "No window was finished.")
            count = len(interruption.finished.table)
            return _report_interruption(interruption, escape_controls(f"The first {count:,} windows are in {folder}."))
        _show_report_path(folder)
        return _exit_code(series.converged)


def study(
    paths: list[Path], seeds: str | None, vary_flags: list[str], overrides: dict[str, Any], signals: Signals
) -> int:
    """Make a run for each seed and each combination of settings, and print their table.

    Args:
        paths: The config files.
        seeds: The text of the flag `--seeds`, if it was given.
        vary_flags: The text of each flag `--vary`.
        overrides: The settings that the runs share, by dotted key.
        signals: The process's signal handlers.
    """
    if "seed" in overrides:
        raise InputError("study takes --seeds, which is a count or a list, and not --seed.")

    def build_config(changes: dict[str, Any]) -> Config:
        # The changes come last, even if a flag sets the same key.
        flags = {key: value for key, value in overrides.items() if key not in changes}
        config = load_config(paths, copy.deepcopy(flags | changes))
        _check_files_exist(config)
        return config

    seed_setting = DEFAULT_SEED_COUNT if seeds is None else yaml_files.parse(seeds, "--seeds")
    grid = build_grid(build_config, seed_setting, parse_vary_flags(vary_flags))
    first_config = next(iter(grid.configs.values()))
    for failure in dict.fromkeys(grid.failures.values()):  # A typing error should not wait for the end of the study.
        print(escape_controls(f"Warning: Some combinations will not be run: {failure}"), file=sys.stderr)

    from srm_lightning.api.context import run_context
    from srm_lightning.api.spec import PythonInputs
    from srm_lightning.api.study import run_study

    folder = _choose_folder(first_config, paths, "-study")
    with run_context(signals, first_config.shows_progress, print_message=_show) as context:
        try:
            result = run_study(grid, PythonInputs(), folder, context)
        except Interrupted as interruption:
            advice = f"To continue, repeat the command with: --output_dir {shell_quote(str(folder))}"
            return _report_interruption(interruption, advice)
        _show_summary(result)
        _show_report_path(folder)
        return _exit_code(result.converged)


def what_if(folder: Path, trades: list[Path], without: list[str], overrides: dict[str, Any], trust_code: bool) -> int:
    """Change a run's problem, solve it again, and print the shares before and after.

    Args:
        folder: The run.
        trades: The file of trades, if there is one.
        without: The members who leave.
        overrides: The settings to change, `output_dir`, and the keys under `trades` that say how to read that file.
        trust_code: Whether to import the user's code that the run needs.
    """
    output_dir = overrides.pop("output_dir", None)
    if len(trades) > 1:
        raise InputError("--trades takes one file. Put all the trades in it.")
    if not trades and not without and not overrides:
        raise InputError("Say what is to change: --trades FILE, --without NAME, or a setting such as --level 0.99.")
    options = {key.removeprefix("trades."): overrides.pop(key) for key in list(overrides) if key.startswith("trades.")}
    if options and not trades:
        raise InputError(f"--trades.{next(iter(options))} needs --trades FILE.")
    trades_file = {"path": trades[0], **options} if trades else None

    from srm_lightning.api.context import run_context
    from srm_lightning.api.draft import SpecDraft
    from srm_lightning.api.load import load
    from srm_lightning.api.result import Result
    from srm_lightning.api.what_if import solve_what_if
    from srm_lightning.output.summaries import format_what_if_summary
    from srm_lightning.results.text import format_money
    from srm_lightning.scenarios.reading.plan import ReadingLog

    original = SpecDraft.from_run(load(folder, trust_code=trust_code))
    log = ReadingLog()
    with run_context(shows_progress=True) as context:
        ranks = context.single_rank()
        after = solve_what_if(original, trades_file, without, apply_overrides({}, overrides), log, ranks)
        before = original.solve_unchanged(ranks)
    if before is not original.run:
        log.notes.append(
            "The figures before the change are those of the current reference method; the run itself gave "
            f"{format_money(original.run.rho, before.scale)}."
        )
    _show(format_what_if_summary(before, after, log.notes))
    if output_dir is not None:
        _show_report_path(Result.from_record(after).save(output_dir))
    return _exit_code(before.converged and after.converged)


def explain(before: Path, after: Path, overrides: dict[str, Any], trust_code: bool) -> int:
    """Explain the change between the runs in two folders, and write the explanation's own folder."""
    output_dir = overrides.pop("output_dir", None)
    if overrides:
        raise InputError(f"explain takes two runs and --output_dir, not --{next(iter(overrides))}.")

    from srm_lightning.api.context import run_context
    from srm_lightning.api.explain import explain_runs
    from srm_lightning.api.load import load
    from srm_lightning.output.folder import choose_new_folder, to_local_path

    folder = choose_new_folder("explain") if output_dir is None else to_local_path(output_dir)
    with run_context(shows_progress=True) as context:
        first = load(before, trust_code=trust_code)
        last = load(after, trust_code=trust_code)
        explanation = explain_runs(first, last, context.single_rank())
    _show_summary(explanation)
    _show_report_path(explanation.save(folder))
    return _exit_code(explanation.converged)


def _print_config(config: Config, default_method: Any) -> int:
    """Print the config with its defaults. The command's own default method is shown if the user set none."""
    content = config.model_dump()
    if "method" not in config.model_fields_set:
        content["method"] = default_method
    print(yaml_files.dump(content), end="")
    return 0


def _show_finished_run(folder: Path) -> int:
    from srm_lightning.api.load import load

    result = load(folder)
    _show_summary(result)
    _show_report_path(folder)
    _show("This run had already finished.")
    return _exit_code(result.converged)


def _check_files_exist(config: Config) -> None:
    """Refuse a mistyped path, which is the commonest error, before torch is imported."""
    paths = {"scenarios.path": config.scenarios.path if isinstance(config.scenarios, TableSettings) else None}
    for key in ("institution_table", "scenarios.positions"):
        paths[key] = getattr(config.get_setting(key), "path", config.get_setting(key))
    for key, path in paths.items():
        if isinstance(path, str) and not os.path.exists(path):  # noqa: PTH110 (Path.exists can raise.)
            check_not_url(path, key)
            raise InputError(f"{key}: there is no file {path}.")


def _is_started_from_archive() -> bool:
    """Return whether the program is inside an archive, as pip's launchers on Windows are.

    Lightning starts each rank by the program's file name, and such a program has none.
    """
    spec = getattr(sys.modules["__main__"], "__spec__", None)
    return getattr(spec, "name", None) == "__main__"


def _choose_folder(config: Config, paths: list[Path], suffix: str = "") -> Path:
    """Return the `output_dir`, or else a new folder that is named after the config file or the scenarios."""
    from srm_lightning.output.folder import choose_new_folder, get_output_folder

    origin = paths[0] if paths else getattr(config.scenarios, "path", None) or config.scenarios.kind
    name = re.sub(r"[^\w.-]+", "_", Path(origin).stem)[:60]
    return get_output_folder(config) or choose_new_folder(name + suffix)


def _exit_code(converged: bool | None) -> int:
    return NOT_CONVERGED if converged is False else 0


def _report_interruption(interruption: Interrupted, advice: str) -> int:
    print(f"Interrupted. {advice}", file=sys.stderr)
    return 128 + interruption.signal_number


def _show_summary(result: Any) -> None:
    _show(result.summary())


def _show_report_path(folder: Path) -> None:
    _show("\n" + escape_controls(f"Report: {folder / 'report.html'}"))


def _show(text: str) -> None:
    """Print text at once. If the reader has gone, as `head` does, the files that remain must still be written."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
