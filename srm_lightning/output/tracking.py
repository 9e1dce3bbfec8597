"""Logging a run to Weights & Biases (W&B).

Both training stages share one W&B run. W&B is never allowed to prompt the user, and its failures never affect the local
results. A setting is taken from the run's config first, then from W&B's environment variables and settings files, and
lastly from this module's defaults. `wandb` is slow to import, so it is imported only where it is used.
"""

import math
import netrc
import os
import secrets
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal
from urllib.parse import urlparse

from srm_lightning.config.settings import Config, WandbSettings
from srm_lightning.errors import escape_controls, shell_quote
from srm_lightning.output.folder import build_rolling_fields
from srm_lightning.output.store import build_result_json, write_policy
from srm_lightning.results.record import RunRecord
from srm_lightning.results.rolling import RollingRecord
from srm_lightning.results.tables import allocation_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Mode = Literal["online", "offline", "disabled"]

DEFAULT_PROJECT = "srm-lightning"
# The time that W&B's server is given to open a run, and to receive the last data.
START_SECONDS = 20
UPLOAD_SECONDS = 15
# The time allowed for logging a table or a model. That needs the server, and W&B would retry for ever in an outage.
TABLE_SECONDS = 8
# W&B refuses to reuse an id that has just failed in the same process, so an offline retry appends this to the id.
OFFLINE_SUFFIX = "_offline"
# The columns of a rolling series that are charted against the date.
_CHARTED_COLUMNS = ("rho", "rho_stderr", "next_loss")


class Tracker:
    """The owner of one W&B run. It does nothing until it is started.

    Attributes:
        run: The W&B run, or None if no run is open.
        messages: The messages to show to the user at the end.
    """

    def __init__(self) -> None:
        self.messages: list[str] = []
        self.run: Any = None
        self._run_id = ""
        self._has_failed = False

    @contextmanager
    def guard(self, consequence: str = "but the local results are not affected") -> Iterator[None]:
        """Turn an exception in the block into a message for the user.

        Only the first failure is reported, because later ones follow from it.

        Args:
            consequence: A clause that tells the user what the failure means for the run.
        """
        try:
            yield
        except Exception as error:
            if not self._has_failed:
                reason = " ".join(str(error).split())
                self.messages.append(escape_controls(f"W&B failed, {consequence}: {reason}"))
            self._has_failed = True

    def start(self, config: Config, folder: Path | None, run_id: str | None) -> None:
        """Open a W&B run unless W&B is disabled. If an online run cannot be opened, open an offline one.

        Args:
            config: The run's settings.
            folder: The run's folder, if it has one. W&B keeps its files there.
            run_id: The id of the W&B run to start or resume, or None for a new id.
        """
        mode: Mode = "disabled"
        with self.guard():
            mode = choose_mode(config.wandb.mode)
        self._run_id = run_id or secrets.token_hex(4)
        offline_id = self._run_id
        if mode == "online":
            with self.guard("so this run was kept offline"):
                self._open("online", config, folder, self._run_id)
            offline_id += OFFLINE_SUFFIX
        if mode != "disabled" and self.run is None:
            with self.guard():
                self._open("offline", config, folder, offline_id)

    def _open(self, mode: Mode, config: Config, folder: Path | None, run_id: str) -> None:
        """Call `wandb.init`. Before going online, tell the user where the data will be sent."""
        import wandb

        arguments = build_init_arguments(config.wandb, None if folder is None else folder.name)
        if mode == "online":
            wandb_settings = _read_wandb_settings()
            project = arguments["project"] or wandb_settings.project
            notice = (
                f"W&B is online: this run, including the institutions' names, is sent to {wandb_settings.base_url}, "
                f"project {project}. To keep it on this machine, pass --wandb.mode offline."
            )
            print(escape_controls(notice), file=sys.stderr, flush=True)
        self.run = wandb.init(
            **arguments,
            mode=mode,
            id=run_id,
            resume="allow",
            # Unless the user has a run open, this run becomes the one to which `wandb.log` in a callback writes.
            reinit="default" if wandb.run is None else "create_new",
            # The path is absolute because W&B's service may have started in another working directory.
            dir=None if folder is None else folder.absolute(),
            config=config.model_dump(),
        )
        for stage in ("primal", "dual"):
            self.run.define_metric(f"{stage}/*", step_metric=f"{stage}/epoch")

    def record_settings(self, section: str, values: Mapping[str, float]) -> None:
        """Update a section of the run's config with values that were worked out after the run was opened."""
        if self.run is not None and values:
            with self.guard():
                self.run.config.update({section: {**self.run.config[section], **values}}, allow_val_change=True)

    def finish(self, result: RunRecord | RollingRecord | None, exit_code: int, figures: "dict[str, Figure]") -> None:
        """Log the result and close the W&B run. This waits for the server for less than half a minute.

        Args:
            result: The result to log, or None if the run did not produce one.
            exit_code: The exit code to record.
            figures: The result's figures if they have been drawn already, or else an empty dictionary.
        """
        run = self.run
        self.run = None
        if run is None:
            return
        wandb_folder = Path(run.dir).parent
        url = None if run.offline else run.url
        if result is not None:
            with self.guard(), tempfile.TemporaryDirectory() as scratch:
                self._log_result(run, result, figures or _draw_figures(result), Path(scratch))
        with self.guard():
            run.finish(exit_code)

        if url is not None:
            self.messages.append(f"W&B: {url}")
        command = self._build_sync_command(wandb_folder, is_incomplete=url is not None and self._has_failed)
        if command:
            status = "W&B is offline" if url is None else "Part of this run has not reached W&B"
            self.messages.append(f"{status}. To upload: {command}")

    def _log_result(
        self, run: Any, result: RunRecord | RollingRecord, figures: "dict[str, Figure]", scratch: Path
    ) -> None:
        """Log a result's numbers, figures and table. The images are written to the `scratch` folder first."""
        import wandb

        from srm_lightning.output.report.figures import render_image

        if isinstance(result, RollingRecord):
            _log_series(run, result)
            key = "rolling_table"
            frame = result.table.reset_index().astype({"date": str})
        else:
            run.summary.update(build_result_json(result))
            key = "allocation_table"
            frame = allocation_table(result).reset_index()
        images = {}
        for name, figure in figures.items():
            path = scratch / f"{name}.png"
            path.write_bytes(render_image(figure, "png"))
            images[f"figures/{name}"] = wandb.Image(str(path))
        run.log(images)
        self._upload(run, "the table of allocations", lambda: run.log({key: wandb.Table(dataframe=frame)}))
        if isinstance(result, RunRecord) and result.config["wandb"]["log_model"]:
            self._log_policy(run, result, scratch / "policy")

    def _log_policy(self, run: Any, result: RunRecord, folder: Path) -> None:
        """Log the policy's two files as a model artifact. They are written to the new `folder` first."""
        import wandb

        assert result._policy is not None
        folder.mkdir()
        write_policy(result._policy, folder)
        artifact = wandb.Artifact(f"policy-{run.id}", type="model", metadata={"rho": result.rho})
        for path in sorted(folder.iterdir()):
            artifact.add_file(str(path))
        self._upload(run, "the policy", lambda: run.log_artifact(artifact))

    def _upload(self, run: Any, description: str, log: Callable[[], object]) -> None:
        """Log an artifact from another thread, and raise `TimeoutError` if the server does not accept it in time."""

        def log_with_guard() -> None:
            with self.guard():
                log()

        thread = threading.Thread(target=log_with_guard, daemon=True)
        thread.start()
        thread.join(None if run.offline else TABLE_SECONDS)
        if thread.is_alive():
            raise TimeoutError(f"The server did not accept {description} in time.")

    def _build_sync_command(self, latest_folder: Path, is_incomplete: bool) -> str | None:
        """Build the shell command that uploads everything that the server lacks, as one run.

        W&B creates a new folder each time that a run starts or resumes, so the command may list several.

        Args:
            latest_folder: W&B's folder for the run that has just finished.
            is_incomplete: Whether that run was online but failed to upload some of its data.

        Returns:
            The command, or None if there is nothing to upload.
        """
        folders: list[Path] = []
        for suffix in ("", OFFLINE_SUFFIX):
            folders.extend(latest_folder.parent.glob(f"offline-run-*-{self._run_id}{suffix}"))
        folders.sort()
        if (is_incomplete or latest_folder.name.startswith("offline")) and latest_folder not in folders:
            folders.append(latest_folder)
        if not folders:
            return None

        words = ["wandb", "sync"]
        if is_incomplete:
            words.append("--include-online")
        if any(folder.name.endswith(OFFLINE_SUFFIX) for folder in folders):
            words.extend(["--id", self._run_id])
        for folder in folders:
            path = folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder
            words.append(str(path))
        return " ".join(shell_quote(word) for word in words)


def choose_mode(requested: str) -> Mode:
    """Decide whether W&B runs online, offline or not at all.

    The request `auto` follows W&B's own mode. Without an API key the run stays offline, since W&B would prompt for one.
    """
    if requested == "disabled" or (requested == "auto" and os.environ.get("WANDB_MODE") == "disabled"):
        return "disabled"  # This case is decided without importing W&B.
    if requested == "offline":
        return "offline"
    wandb_settings = _read_wandb_settings()
    mode = wandb_settings.mode if requested == "auto" else requested
    if mode == "disabled":
        return "disabled"
    if mode in ("online", "run", "shared") and _has_api_key(wandb_settings):
        return "online"
    return "offline"


def build_init_arguments(settings: WandbSettings, default_name: str | None) -> dict[str, Any]:
    """Build the keyword arguments for `wandb.init`.

    Those arguments override W&B's own settings, so a default is passed only where the user has set nothing in W&B.

    Args:
        settings: The `wandb` section of the config.
        default_name: The run's name if neither the config nor W&B's settings give one.
    """
    import wandb

    wandb_settings = _read_wandb_settings()
    defaults = {
        "project": None if wandb_settings.project else DEFAULT_PROJECT,
        "name": None if wandb_settings.run_name else default_name,
    }
    configured = {key: value for key, value in settings.model_dump(exclude={"mode", "log_model"}).items() if value}
    run_settings: dict[str, Any] = {
        "silent": True,
        "console": "off",
        "disable_git": True,
        "finish_timeout_raises": True,
    }
    for key, seconds in (("init_timeout", START_SECONDS), ("finish_timeout", UPLOAD_SECONDS)):
        if getattr(wandb_settings, key) == getattr(wandb.Settings(), key):
            run_settings[key] = seconds
    return defaults | configured | {"settings": run_settings}


def _read_wandb_settings() -> Any:
    """Return the settings that W&B has read from its environment variables and settings files."""
    import wandb

    return wandb.setup().settings


def _has_api_key(wandb_settings: Any) -> bool:
    """Return whether W&B has credentials for its server, in its settings or in a netrc file.

    `wandb.login` could answer this too, but it rewrites the settings files, and it says no while another run is open.
    """
    if wandb_settings.api_key or wandb_settings.identity_token_file:
        return True
    host = urlparse(wandb_settings.base_url).netloc
    paths = [os.environ["NETRC"]] if "NETRC" in os.environ else ["~/.netrc", "~/_netrc"]
    for path in paths:
        try:
            if host in netrc.netrc(Path(path).expanduser()).hosts:
                return True
        except (OSError, UnicodeError, netrc.NetrcParseError):
            continue
    return False


def _draw_figures(result: RunRecord | RollingRecord) -> "dict[str, Figure]":
    """Draw the figures of a run or of a rolling series."""
    from srm_lightning.output.report import figures, rolling_figures  # Matplotlib is slow to import.

    if isinstance(result, RollingRecord):
        return rolling_figures.draw_figures(result)
    return figures.draw_figures(result)


def _log_series(run: Any, series: RollingRecord) -> None:
    """Log one step per window, with its date as a timestamp, and the series' summary.

    The allocations are not charted. They appear only in the table.
    """
    run.define_metric("rolling/*", step_metric="rolling/date")
    for date, *values in series.table[list(_CHARTED_COLUMNS)].itertuples():
        metrics = {"rolling/date": date.timestamp()}
        for name, value in zip(_CHARTED_COLUMNS, values, strict=True):
            if not math.isnan(value):
                metrics[f"rolling/{name}"] = value
        run.log(metrics)
    run.summary.update(build_rolling_fields(series))
