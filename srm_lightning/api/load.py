"""Opening a saved run."""

from os import PathLike
from pathlib import Path

from srm_lightning.results.result import Result
from srm_lightning.results.store import read_result


def load(folder: str | PathLike[str]) -> Result:
    """A saved run. No object is unpickled, and no code that the run names is imported."""
    return Result(**read_result(Path(folder).expanduser()))
