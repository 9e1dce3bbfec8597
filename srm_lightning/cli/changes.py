"""`srm-lightning what-if` and `srm-lightning explain`."""

from pathlib import Path
from typing import Any

from srm_lightning.api.answers import Result
from srm_lightning.api.explain import explain as explained
from srm_lightning.api.life import living
from srm_lightning.api.load import load
from srm_lightning.api.posed import Posed
from srm_lightning.api.what_if import what_if as changed
from srm_lightning.cli.common import exit_code, report_line, show
from srm_lightning.config.overrides import apply_overrides
from srm_lightning.errors import InputError
from srm_lightning.output.folder import local_folder, new_folder
from srm_lightning.output.summaries import what_if_summary
from srm_lightning.results.text import money
from srm_lightning.scenarios.reading.plan import Log


def what_if(folder: Path, trades: list[Path], without: list[str], overrides: dict[str, Any], trust_code: bool) -> int:
    output = overrides.pop("output_dir", None)
    if len(trades) > 1:
        raise InputError("--trades takes one file. Put all the trades in it.")
    if not trades and not without and not overrides:
        raise InputError("Say what is to change: --trades FILE, --without NAME, or a setting such as --level 0.99.")
    reading = {key.removeprefix("trades."): overrides.pop(key) for key in list(overrides) if key.startswith("trades.")}
    if reading and not trades:
        raise InputError(f"--trades.{next(iter(reading))} needs --trades FILE.")
    file = {"path": trades[0], **reading} if trades else None
    posed, log = Posed.of(load(folder, trust_code=trust_code)), Log()
    with living(shows_progress=True):
        after = Result(**vars(changed(posed, file, without, apply_overrides({}, overrides), log)))
        before = posed.answer()
    if before is not posed.run:
        own = money(posed.run.rho, before.scale)
        log.notes.append(f"Before is the run's problem by method reference as it is today; the run itself gave {own}.")
    show(what_if_summary(before, after, log.notes))
    if output is not None:
        show(report_line(after.save(output)))
    return exit_code(before.converged and after.converged)


def explain(before: Path, after: Path, overrides: dict[str, Any], trust_code: bool) -> int:
    output = overrides.pop("output_dir", None)
    if overrides:
        raise InputError(f"explain takes two runs and --output_dir, not --{next(iter(overrides))}.")
    folder = new_folder("explain") if output is None else local_folder(output)
    with living(shows_progress=True):
        explanation = explained(load(before, trust_code=trust_code), load(after, trust_code=trust_code))
    show(explanation.summary())
    show(report_line(explanation.save(folder)))
    return exit_code(explanation.converged)
