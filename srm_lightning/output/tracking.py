"""Where a W&B run goes. Our config comes first, then W&B's environment and settings files, then our defaults.

One W&B run for both stages. It never prompts, and no failure of its own costs the local results.
"""

import math
import netrc
import os
import secrets
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal
from urllib.parse import urlparse

from srm_lightning.config.settings import Config, WandbSettings
from srm_lightning.errors import escape_controls, shell_quote
from srm_lightning.output.folder import rolling_fields
from srm_lightning.output.store import summary_fields
from srm_lightning.results.record import RunRecord
from srm_lightning.results.rolling import RollingRecord
from srm_lightning.results.tables import allocation_table

PROJECT = "srm-lightning"
# How long to wait for W&B's server to open a run, and to take its last data.
START_SECONDS, UPLOAD_SECONDS = 20, 15

Mode = Literal["online", "offline", "disabled"]


def wandbs_own_settings() -> Any:
    """What W&B has read from its environment variables and settings files."""
    import wandb  # slow to import

    return wandb.setup().settings


def choose_mode(asked: str) -> Mode:
    """`auto` follows W&B's own mode. With no key there is no going online, since W&B would prompt for one."""
    if asked == "disabled" or (asked == "auto" and os.environ.get("WANDB_MODE") == "disabled"):
        return "disabled"  # known without importing W&B
    if asked == "offline":
        return "offline"
    own = wandbs_own_settings()
    mode = own.mode if asked == "auto" else asked
    if mode == "disabled":
        return "disabled"
    return "online" if mode in ("online", "run", "shared") and _has_key(own) else "offline"


def _has_key(own: Any) -> bool:
    """`wandb.login` could tell, but it rewrites the settings files, and says no while another run is open."""
    if own.api_key or own.identity_token_file:
        return True
    host = urlparse(own.base_url).netloc
    for path in [os.environ["NETRC"]] if "NETRC" in os.environ else ["~/.netrc", "~/_netrc"]:
        try:
            if host in netrc.netrc(Path(path).expanduser()).hosts:
                return True
        except (OSError, UnicodeError, netrc.NetrcParseError):
            continue
    return False


def init_arguments(ours: WandbSettings, name: str | None) -> dict[str, Any]:
    """For `wandb.init`, whose arguments beat W&B's own settings. `name` is our default for the run's name."""
    import wandb

    own = wandbs_own_settings()
    defaults = {"project": None if own.project else PROJECT, "name": None if own.run_name else name}
    chosen = {key: value for key, value in ours.model_dump(exclude={"mode"}).items() if value}
    waits = {"init_timeout": START_SECONDS, "finish_timeout": UPLOAD_SECONDS}
    waits = {key: seconds for key, seconds in waits.items() if getattr(own, key) == getattr(wandb.Settings(), key)}
    quiet = {"silent": True, "console": "off", "disable_git": True, "finish_timeout_raises": True}
    return defaults | chosen | {"settings": quiet | waits}


if TYPE_CHECKING:
    from matplotlib.figure import Figure

# W&B won't open an id again in a process where it has just failed, so the offline attempt adds this to it.
FALLBACK = "_offline"
# How long the summary may take to hand over. Logging a table asks the server, and retries for ever in an outage.
SUMMARY_SECONDS = 8
_CHARTED = ("rho", "rho_stderr", "next_loss")


class Tracker:
    """Does nothing until it is started. `run` is then W&B's, and `messages` are for the user at the end."""

    def __init__(self) -> None:
        self.messages: list[str] = []
        self.run: Any = None
        self._id, self._failed = "", False

    @contextmanager
    def guard(self, consequence: str = "which leaves the local results whole") -> Iterator[None]:
        """A failure inside becomes a message. Only the first is kept, since the others follow from it."""
        try:
            yield
        except Exception as error:
            if not self._failed:
                self.messages.append(escape_controls(f"W&B failed, {consequence}: {' '.join(str(error).split())}"))
            self._failed = True

    def start(self, config: Config, folder: Path | None, run_id: str | None) -> None:
        mode: Mode = "disabled"
        with self.guard():
            mode = choose_mode(config.wandb.mode)
        self._id = attempt_id = run_id or secrets.token_hex(4)
        if mode == "online":
            with self.guard("so this run was kept offline"):
                self._open("online", config, folder, attempt_id)
            attempt_id += FALLBACK
        if mode != "disabled" and self.run is None:
            with self.guard():
                self._open("offline", config, folder, attempt_id)

    def _open(self, mode: Mode, config: Config, folder: Path | None, run_id: str) -> None:
        import wandb

        arguments = init_arguments(config.wandb, None if folder is None else folder.name)
        if mode == "online":
            own = wandbs_own_settings()
            project = arguments["project"] or own.project
            notice = (
                f"W&B is online: this run, with the institutions' names, goes to {own.base_url}, project {project}."
            )
            print(escape_controls(notice), "--wandb.mode offline keeps it here.", file=sys.stderr, flush=True)
        self.run = wandb.init(
            **arguments,
            mode=mode,
            id=run_id,
            resume="allow",
            # Unless the user has a run open, this becomes the one that `wandb.log` in a callback writes to.
            reinit="default" if wandb.run is None else "create_new",
            dir=folder and folder.absolute(),  # W&B's service may have started in another working directory
            config=config.model_dump(),
        )
        for stage in ("primal", "dual"):
            self.run.define_metric(f"{stage}/*", step_metric=f"{stage}/epoch")

    def finish(self, result: RunRecord | RollingRecord | None, exit_code: int, drawn: "dict[str, Figure]") -> None:
        """Add the result, if there is one, and close the run. It waits for a server for under half a minute.

        `drawn` are the result's figures, if a page has needed them already.
        """
        run, self.run = self.run, None
        if run is None:
            return
        folder, url = Path(run.dir).parent, None if run.offline else run.url
        if result is not None:
            with self.guard(), tempfile.TemporaryDirectory() as scratch:
                self._summarise(run, result, drawn or _figures(result), Path(scratch))
        with self.guard():
            run.finish(exit_code)
        if url is not None:
            self.messages.append(f"W&B: {url}")
        if command := self._sync_command(folder, incomplete=url is not None and self._failed):
            self.messages.append(f"{'W&B is offline' if url is None else 'W&B lacks a part'}. To upload: {command}")

    def _summarise(
        self, run: Any, result: RunRecord | RollingRecord, drawn: "dict[str, Figure]", scratch: Path
    ) -> None:
        import wandb

        from srm_lightning.output.report.figures import image

        if isinstance(result, RollingRecord):
            _log_series(run, result)
            key, frame = "rolling_table", result.table.reset_index().astype({"date": str})
        else:
            run.summary.update(summary_fields(result))
            key, frame = "allocation_table", allocation_table(result).reset_index()
        images = {}
        for name, figure in drawn.items():
            (path := scratch / f"{name}.png").write_bytes(image(figure, "png"))
            images[f"figures/{name}"] = wandb.Image(str(path))
        run.log(images)
        table = wandb.Table(dataframe=frame)

        def log_table() -> None:
            with self.guard():
                run.log({key: table})

        (thread := threading.Thread(target=log_table, daemon=True)).start()
        thread.join(None if run.offline else SUMMARY_SECONDS)
        if thread.is_alive():
            raise TimeoutError("The server didn't take the table of allocations in time.")

    def _sync_command(self, latest: Path, incomplete: bool) -> str | None:
        """Each start or resumption has a folder of its own. This uploads all that the server lacks, as one run."""
        offline = sorted(
            path for end in ("", FALLBACK) for path in latest.parent.glob(f"offline-run-*-{self._id}{end}")
        )
        parts = dict.fromkeys([*offline, *([latest] if incomplete or latest.name.startswith("offline") else [])])
        if not parts:
            return None
        flags = ["--include-online"] if incomplete else []
        flags += ["--id", self._id] if any(part.name.endswith(FALLBACK) for part in parts) else []
        paths = (part.relative_to(Path.cwd()) if part.is_relative_to(Path.cwd()) else part for part in parts)
        return " ".join(map(shell_quote, ["wandb", "sync", *flags, *map(str, paths)]))


def _figures(result: RunRecord | RollingRecord) -> "dict[str, Figure]":
    from srm_lightning.output.report import figures, rolling_figures  # matplotlib is slow to import

    return rolling_figures.figures(result) if isinstance(result, RollingRecord) else figures.figures(result)


def _log_series(run: Any, series: RollingRecord) -> None:
    """A step a window, charted against its date as a time stamp. The allocations go in the table alone."""
    run.define_metric("rolling/*", step_metric="rolling/date")
    for date, *values in series.table[list(_CHARTED)].itertuples():
        known = {
            f"rolling/{name}": value for name, value in zip(_CHARTED, values, strict=True) if not math.isnan(value)
        }
        run.log({"rolling/date": date.timestamp(), **known})
    run.summary.update(rolling_fields(series))
