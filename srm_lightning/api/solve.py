"""`solve`, and the run behind it and behind the command `train`: the pipeline, with a folder and a W&B run."""

import gc
import hashlib
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from srm_lightning.api.arguments import parse_arguments
from srm_lightning.api.backends import Backend, ReferenceBackend, TrainingBackend
from srm_lightning.api.context import RunContext, run_context
from srm_lightning.api.pipeline import assist_pipeline, run_pipeline
from srm_lightning.api.result import Result
from srm_lightning.api.spec import ProblemSpec, PythonInputs
from srm_lightning.config import yaml_files
from srm_lightning.config.settings import Config
from srm_lightning.migrations import omit_later_defaults
from srm_lightning.output.digests import compute_file_digest
from srm_lightning.output.folder import (
    begin_run,
    claim_run_folder,
    get_output_folder,
    lock_folder,
    read_run_state,
    reopen_run,
)
from srm_lightning.output.store import write_history, write_result
from srm_lightning.output.terminal import ProgressBar
from srm_lightning.scenarios.stream import StreamSource
from srm_lightning.training.launcher import configure_ranks

if TYPE_CHECKING:  # Importing Lightning takes seconds, and the reference method doesn't need it.
    from srm_lightning.training.fit import Training
    from srm_lightning.training.method import Method


def solve(scenarios: Any, /, utility: Any = None, *, weights: Any = None, **settings: Any) -> Result:
    """Find the capital that makes the system acceptable, and each institution's fair share of it.

    No file is written unless `output_dir` is given, and no W&B run starts unless `wandb` is given.

    Args:
        scenarios: A DataFrame, an array, a tensor, a path, a `Law`, or a built-in law such as `{"kind": "beta"}`.
        utility: A `Utility`, a function of the positions, or a config section. The default is `Exponential()`.
        weights: The probabilities of the rows, for a table in memory.
        **settings: The config's keys. Those of the sections `scenarios` and `sharing` are given directly. Where the
            config takes a `class_path`, you may pass the class itself, and for a method, a callback or a logger you may
            pass an object. `institution_table` and `positions` may be DataFrames, and `groups` may be a Series that
            gives each institution's group.

    Returns:
        The capital with its bounds, the allocations, the stress density and the policy.

    Raises:
        InputError: If the settings or the scenarios can't be used, or the problem has no solution.
        NumericalError: If the computation overflows or diverges.

    Example:
        >>> from srm_lightning import Exponential
        >>> result = solve([[1.0, -1.0], [-2.0, 0.0]], Exponential(alpha=1), method="reference", floor=0)
        >>> round(result.rho, 4), round(float(result.allocations.sum()), 4)
        (1.3455, 1.3455)
    """
    config, inputs = parse_arguments(scenarios, utility, weights, settings)
    with run_context() as context:
        return Run(config, inputs, get_output_folder(config), context).execute()


class Run:
    """One run, from its config to its folder. Only rank zero writes files or shows progress.

    Building it reads the scenarios and checks the problem, so bad input is refused before any file is written.

    Args:
        config: The settings.
        inputs: The objects that take the place of files.
        folder: Where to write the run, or None.
        context: The signals, the progress bar and the W&B run.
        resume: Whether to continue the run that the folder holds.
        only_rank_zero_returns: Whether the other ranks call `assist` in place of `execute`. They then keep only their
            own rows of the scenarios.

    Attributes:
        ranks: The processes that share the run.
        spec: The problem.
    """

    def __init__(
        self,
        config: Config,
        inputs: PythonInputs,
        folder: Path | None,
        context: RunContext,
        resume: bool = False,
        only_rank_zero_returns: bool = False,
    ) -> None:
        self.folder = folder
        self.context = context
        self.resume = resume
        self._progress_bar = ProgressBar(visible=False)
        config, method = (config, None) if config.method == "reference" else _build_method(config)
        # Any rank of a user's own distributed program may ask for an exact answer in memory.
        may_run_alone = method is None and folder is None
        self.ranks = configure_ranks(context.single_rank(), config.trainer, may_run_alone)

        with self.ranks.propagate_errors():  # The ranks of a stream connect while it is first read.
            self.spec = ProblemSpec.read(config, inputs, self.ranks)
            started = time.perf_counter()
            self._config = self.spec.saved_config  # This builds the problem, and so checks it.
            self._training = None if method is None else _prepare_training(self.spec, method)
        if only_rank_zero_returns and self._training is not None and not self.spec.source.is_streamed:
            source = self._training.keep_solution_on_rank_zero()
            if self.ranks.rank != 0:
                self.spec = replace(self.spec, source=source, existing_problem=self.spec.problem)
        self._setup_seconds = time.perf_counter() - started

    def execute(self) -> Result:
        """Open the folder, solve the problem, announce the result, and write its files."""
        context = self.context
        is_rank_zero = self.ranks.rank == 0
        folder = self.folder if is_rank_zero else None
        file_digest = compute_file_digest(self.spec.source)
        wandb_id = self._open_folder()
        if is_rank_zero:
            context.tracker.start(self._config, folder, wandb_id)

        with ProgressBar(context.shows_progress and is_rank_zero) as self._progress_bar:
            record = run_pipeline(self.spec, self._build_backend(), self.ranks, self._setup_seconds)
        result = Result.from_record(replace(record, file_digest=file_digest))

        context.signals.defer()  # The result is known, so a signal now waits until its files are written.
        context.on_result(result)
        if folder is not None:
            context.figures = result.figures()
            write_result(result, folder, context.figures)
        context.result = result
        return result

    def assist(self) -> None:
        """Do the part of a rank other than rank zero."""
        gc.collect()  # `save_hyperparameters` leaves its callers' frames in a cycle, and with them the whole table.
        self._open_folder()
        assist_pipeline(self.spec, self._build_backend(), self.ranks)
        self.context.signals.defer()

    def check_inputs_are_unchanged(self) -> None:
        """Check that the folder's run began with the same settings, scenarios and utility that this one has."""
        assert self.folder is not None
        read_run_state(self.folder, _compute_fingerprints(self.spec))

    def on_evaluation(self, history: list[dict[str, Any]]) -> None:
        """Show the latest evaluation, which is the last row of the history, and write the history to the folder."""
        self._progress_bar.show(history[-1])
        if self.ranks.rank == 0 and self.folder is not None:
            write_history(history, self.folder)

    def on_epoch_start(self, stage: str, epoch: int, epochs: int | None) -> None:
        """Show that an epoch starts."""
        self._progress_bar.advance(stage, epoch, epochs)

    def _build_backend(self) -> Backend:
        if self._training is not None:
            return TrainingBackend(self._training, self.folder, self.resume, self, self.context.tracker)
        self.on_epoch_start("reference", 0, None)
        return ReferenceBackend()

    def _open_folder(self) -> str | None:
        """Begin or reopen the run's folder on rank zero, and return the id of its W&B run.

        Ranks that are connected already must all be told if that fails.
        """
        if self.folder is None:
            return None
        open_folder = partial(self._begin_or_reopen, self.folder)
        if self.ranks.is_connected:
            return self.ranks.run_on_rank_zero(open_folder)
        return open_folder() if self.ranks.rank == 0 else None

    def _begin_or_reopen(self, folder: Path) -> str:
        """Lock the folder until the context ends, and begin or reopen the run in it."""
        fingerprints = _compute_fingerprints(self.spec)
        if self.resume:
            self.context.exit_stack.enter_context(lock_folder(folder))
            return reopen_run(folder, fingerprints)
        self.context.exit_stack.enter_context(claim_run_folder(folder))
        return begin_run(folder, self.spec.saved_config.model_dump(), self.spec.source, fingerprints)


def _build_method(config: Config) -> tuple[Config, "Method"]:
    """Return the config with the settings that its training method really uses, and that method."""
    from srm_lightning.training.method import METHOD_SETTINGS, build_method

    method = build_method(config)
    return config.model_copy(update={key: getattr(method.config, key) for key in ("method", *METHOD_SETTINGS)}), method


def _prepare_training(spec: ProblemSpec, method: "Method") -> "Training":
    """Build the modules, the data and the user's callbacks, which checks them."""
    from srm_lightning.training.fit import Training

    config = spec.resolved_config
    if spec.source.is_streamed:
        config = config.with_settings({"benchmark": False})
    return Training(config, spec.problem, spec.source, method)


def _compute_fingerprints(spec: ProblemSpec) -> dict[str, str]:
    """Return a digest of each thing that must be unchanged for a run to be resumed.

    Interrupted runs of earlier releases hold these digests, so the text behind them must never change.
    """
    config = spec.resolved_config
    sections = config.model_dump(
        exclude={"output_dir", "scenarios", "institution_table", "error_lag", "trainer", "wandb", "report"}
    )
    sections["utility"].pop("alpha_was_per_std", None)
    texts = {name: yaml_files.dump(value) for name, value in omit_later_defaults(sections).items()}
    texts["scenarios"] = _describe_rows(spec) + ("fresh" if spec.source.fresh else "")
    if spec.source.positions is not None:
        texts["positions"] = spec.source.positions.to_csv()
    columns = spec.saved_config.institution_columns
    if columns:  # A resumed run reads these values from the institution table again.
        texts["institution_table"] = yaml_files.dump({key: config.get_setting(key) for key in columns})
    problem = spec.problem
    if not problem.utility.is_built_in:  # Its code may change under the same name, so some of its values are included.
        values = problem.utility(problem.sketch.pnl[:64])
        texts["utility"] += " ".join(f"{value:.7g}" for value in values.tolist())
    return {name: hashlib.sha256(text.encode()).hexdigest()[:32] for name, text in texts.items()}


def _describe_rows(spec: ProblemSpec) -> str:
    """Return a text that changes whenever the training or the evaluation scenarios do."""
    source = spec.source
    if isinstance(source, StreamSource):
        return repr((source.summary.checksums, 0 if source.law is None else len(source.training)))
    if source.positions is None or source.raw is None:
        tables = [source.training] if source.training is source.evaluation else [source.training, source.evaluation]
        return "".join(table.fingerprint() for table in tables)
    # The product with the positions may round differently on another machine, so the instruments are used instead.
    evaluation_rows = source.evaluation_rows is None or source.evaluation_rows.tolist()
    decay = spec.resolved_config.get_setting("scenarios.volatility_decay")
    return source.raw.fingerprint() + repr((len(source.training), evaluation_rows, decay))
