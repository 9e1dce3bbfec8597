"""Opening a saved run."""

from os import PathLike
from pathlib import Path

from srm_lightning.results.result import Result
from srm_lightning.results.store import read_result


def load(folder: str | PathLike[str], *, trust_code: bool = False) -> Result:
    """A saved run. No object is unpickled.

    Args:
        folder: A run's folder, from the command line or from `Result.save`.
        trust_code: Whether to import the network of your own that the run names, which runs its module. Only the
            policy needs that network. Without this, nothing that the run names is imported.

    >>> import tempfile
    >>> import srm_lightning as srm
    >>> result = srm.solve([[1.0, -1.0], [-2.0, 0.0]], method="reference")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     srm.load(result.save(folder)).rho == result.rho
    True
    """
    return Result(**read_result(Path(folder).expanduser(), trust_code))
