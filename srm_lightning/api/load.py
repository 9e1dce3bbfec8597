"""Opening a saved run."""

from os import PathLike

from srm_lightning.api.answers import Result
from srm_lightning.api.older import with_sensitivities
from srm_lightning.output.folder import local_folder
from srm_lightning.output.store import read_result


def load(folder: str | PathLike[str], *, trust_code: bool = False) -> Result:
    """A saved run. No object is unpickled.

    Args:
        folder: A run's folder, from the command line or from `Result.save`.
        trust_code: Whether to import the network or utility of your own that the policy needs, which runs its
            module. That may lie in the run's folder. Without this, nothing that the run names is imported.

    >>> import tempfile
    >>> import srm_lightning as srm
    >>> result = srm.solve([[1.0, -1.0], [-2.0, 0.0]], method="reference")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     srm.load(result.save(folder)).rho == result.rho
    True
    """
    result = Result(**read_result(local_folder(folder), trust_code))
    is_older = result._sensitivities is None and not result.sensitivity_notes
    return Result(**vars(with_sensitivities(result))) if is_older else result
