"""Where a W&B run goes. Our config comes first, then W&B's environment and settings files, then our defaults."""

import netrc
import os
from pathlib import Path
from typing import Any, Literal
from urllib.parse import urlparse

from srm_lightning.config.settings import WandbSettings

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
