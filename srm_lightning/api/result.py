"""The result that users hold: a record that can also show and save itself."""

from dataclasses import fields
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from srm_lightning.api.folder import claim, write_config
from srm_lightning.config import yaml_files
from srm_lightning.files import write_csv, write_text
from srm_lightning.report.tables import allocation_table
from srm_lightning.report.terminal import summary
from srm_lightning.result.record import Record
from srm_lightning.result.store import load_record, read_summary, save_record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(Record):
    """rho with its bracket, the fair allocations, the stress density and the policy."""

    @classmethod
    def _of(cls, record: Record) -> "Result":
        return cls(**{field.name: getattr(record, field.name) for field in fields(record)})

    def summary(self) -> str:
        """What the command prints."""
        return summary(self)

    def figures(self) -> "dict[str, Figure]":
        """The report's figures: allocations, density, and after training, convergence."""
        from srm_lightning.report.figures import figures

        return figures(self)

    def save(self, folder: str | PathLike[str]) -> Path:
        """Write a run's folder. One that holds a run already is refused."""
        path = Path(folder).expanduser()
        claim(path)
        write_config(path, self.config, self._table)
        self._write(path)
        return path

    def _write(self, folder: Path) -> None:
        from srm_lightning.report.page import render

        table = allocation_table(self).reset_index()
        write_csv(
            folder / "allocations.csv",
            list(table.columns),
            table.astype(object).where(table.notna(), None).to_numpy(),
        )
        write_text(folder / "report.html", render(self, yaml_files.dump(self.config)))
        save_record(self, folder)


def load(folder: str | PathLike[str]) -> Result:
    """A saved run. No object is unpickled, and no code that the run names is imported."""
    path = Path(folder).expanduser()
    read_summary(path)  # a missing or newer run is named before its config is read
    return Result._of(load_record(path, yaml_files.read(path / "config.yaml")))
