"""One W&B run for both stages. It never prompts, and no failure of its own costs the local results."""

import netrc
import os
import shlex
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

from srm_lightning.config.settings import Config
from srm_lightning.errors import printable
from srm_lightning.results.report.tables import allocation_table
from srm_lightning.results.result import Result
from srm_lightning.results.store import summary_fields


def has_key() -> bool:
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    host = urlparse(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")).netloc
    for path in [os.environ["NETRC"]] if "NETRC" in os.environ else ["~/.netrc", "~/_netrc"]:
        try:
            if host in netrc.netrc(Path(path).expanduser()).hosts:
                return True
        except (OSError, UnicodeError, netrc.NetrcParseError):
            continue
    return False


def choose_mode(mode: str) -> str:
    """`auto` follows WANDB_MODE. With no key there is no going online, since wandb would prompt for one."""
    if mode == "auto":
        mode = os.environ.get("WANDB_MODE") or "online"
    if mode == "disabled":
        return mode
    return "online" if mode == "online" and has_key() else "offline"


class Tracker:
    """Does nothing until it is started. `messages` are for the user, at the end."""

    def __init__(self) -> None:
        self.messages: list[str] = []
        self._run: Any = None

    @contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not any(message.startswith("W&B failed") for message in self.messages):
                self.messages.append(printable(f"W&B failed, which leaves the local results whole: {error}"))

    def start(self, config: Config, folder: Path | None, run_id: str | None) -> None:
        mode = choose_mode(config.wandb.mode)
        for attempt in {"online": ["online", "offline"], "offline": ["offline"], "disabled": []}[mode]:
            if self._run is None:
                with self._guard():
                    self._init(attempt, config, folder, run_id)

    def _init(self, mode: Any, config: Config, folder: Path | None, run_id: str | None) -> None:
        import wandb

        self._run = wandb.init(
            **config.wandb.model_dump(exclude={"mode", "name"}),
            name=config.wandb.name or (None if folder is None else folder.name),
            mode=mode,
            id=run_id,
            resume="allow" if mode == "online" else None,
            reinit="create_new",
            dir=folder,
            config=config.model_dump(),
            settings=wandb.Settings(silent=True, console="off", disable_git=True, init_timeout=30),
        )
        for stage in ("primal", "dual"):
            self._run.define_metric(f"{stage}/*", step_metric=f"{stage}/epoch")
        where = shlex.quote(str(Path(self._run.dir).parent).removeprefix(f"{Path.cwd()}{os.sep}"))
        self.messages.append(
            f"W&B: {self._run.url}" if mode == "online" else f"W&B is offline. To upload: wandb sync {where}"
        )

    def log(self, row: Mapping[str, Any]) -> None:
        if self._run is not None:
            with self._guard():
                self._run.log({f"{row['stage']}/{key}": value for key, value in row.items() if key != "stage"})

    def summarise(self, result: Result) -> None:
        if self._run is None:
            return
        with self._guard(), tempfile.TemporaryDirectory() as scratch:
            import wandb

            from srm_lightning.results.report.figures import figures, image

            self._run.summary.update(summary_fields(result))
            media: dict[str, Any] = {"allocation_table": wandb.Table(dataframe=allocation_table(result).reset_index())}
            for name, figure in figures(result).items():
                (path := Path(scratch) / f"{name}.png").write_bytes(image(figure, "png"))
                media[f"figures/{name}"] = wandb.Image(str(path))
            self._run.log(media)

    def finish(self, exit_code: int) -> None:
        run, self._run = self._run, None
        if run is not None:
            with self._guard():
                run.finish(exit_code)
