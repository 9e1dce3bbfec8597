"""The entry point of the command line. Nothing slow is imported until the arguments have been parsed."""

import argparse
import atexit
import gc
import io
import os
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from srm_lightning.errors import InputError, Interrupted, NumericalError, ReportedByRankZero, escape_controls
from srm_lightning.ranks import find_launcher, is_lost_connection
from srm_lightning.signals import Signals
from srm_lightning.version import VERSION

_PARENT_EXIT_SECONDS = 3
_TRAIN_HELP = """\
Any config key can be set as --a.b value or --a.b=value. --print_config lists them. For example:

  %(prog)s --scenarios.path pnl.csv
  %(prog)s --scenarios.path book.xlsx --scenarios.values prices --scenarios.exposures 100
  %(prog)s --config configs/beta.yaml --method paper --trainer.devices 2

exit codes: 0 finished, 2 bad config or input, 3 not converged, 130 and 143 interrupted"""

_BILL_HELP = """\
settings:
  --stress.KEY VALUE      how to read the stress scenarios, if not as the run's own were read
  --own_resources AMOUNT  the clearing house's own resources, which are taken off Cover 2
  --members FILE          a table of members, whose columns the next three may name
  --owners COLUMN         the member that owns each account
  --affiliates COLUMN     the groups of members that default together
  --minimum AMOUNT        the least contribution, or a column
  --round_to AMOUNT       the step to which contributions are rounded up
  --previous FOLDER       the previous bill, or a file with a column 'contribution'
  --report.KEY TEXT       the title, currency and as_of of the pages
  --output_dir FOLDER     where to write the bill (a new folder under runs/)"""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and report any error as one message.

    Args:
        arguments: The command and its flags. The default is those of the process.

    Returns:
        The exit code.
    """
    options, settings = _build_parser().parse_known_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name that the terminal can't show must not end the run.
        sys.stdout.reconfigure(errors="backslashreplace")
    # A rank that left on a signal while the others were still starting would end them without a checkpoint.
    is_launched_rank = "LOCAL_RANK" in os.environ or "SLURM_PROCID" in os.environ
    parent_id = os.getppid()
    try:
        with _rare_garbage_collection(), Signals(deferred=is_launched_rank) as signals:
            return _run_command(options, settings, signals)
    except (InputError, NumericalError, Interrupted) as error:
        return _report_error(error)
    except RuntimeError as error:
        if not is_lost_connection(error):
            raise
        return _report_lost_rank(parent_id)


def _run_command(options: argparse.Namespace, settings: list[str], signals: Signals) -> int:
    """Call the function of the command that was chosen, and return its exit code."""
    from srm_lightning.cli import commands
    from srm_lightning.config.overrides import parse_overrides

    overrides = parse_overrides(settings)
    launcher = find_launcher()
    if launcher.process_count > 1 and options.command != "train":
        launcher.refuse(
            f"{launcher.name} started {launcher.process_count} processes, but only train can share its work among "
            f"them. Run {options.command} as one process."
        )
    if options.command == "inspect":
        from srm_lightning.cli.inspect import inspect

        return inspect(options.file, overrides)
    if options.command == "apply":
        from srm_lightning.cli.apply import apply

        return apply(options.run, options.file, options.output, options.draws, overrides, options.trust_code)
    if options.command == "bill":
        return commands.bill(options.run, options.stress or [], overrides)
    if options.command == "what-if":
        return commands.what_if(options.run, options.trades or [], options.without, overrides, options.trust_code)
    if options.command == "explain":
        return commands.explain(options.before, options.after, overrides, options.trust_code)
    if options.command == "compare":
        return commands.compare(options.config, overrides, options.print_config, signals)
    if options.command == "rolling":
        return commands.rolling(options.config, overrides, options.print_config, signals)
    if options.command == "study":
        return commands.study(options.config, options.seeds, options.vary, overrides, signals)
    return commands.train(options.config, options.resume, overrides, options.print_config, signals)


def _report_error(error: InputError | NumericalError | Interrupted) -> int:
    """Print an error that ends the command, and return the exit code for it."""
    if isinstance(error.__cause__, ReportedByRankZero):
        return 0  # A launcher that saw this rank fail would kill rank zero before it could report the error.
    if isinstance(error, Interrupted):
        print("Interrupted before anything was written.", file=sys.stderr)
        return 128 + error.signal_number
    if isinstance(error, InputError):
        print(f"Error: {escape_controls(error.cause)}", *error.advice, sep="\n", file=sys.stderr)
    else:
        print(f"Error: {escape_controls(str(error))}", file=sys.stderr)
    return 2


def _report_lost_rank(parent_id: int) -> int:
    """Say on one rank that another has gone, and return the exit code.

    Rank zero reports it. If rank zero started the other ranks and has gone itself, rank one does. It can tell by its
    parent process, whose id was `parent_id` at the start.
    """
    import torch.distributed as dist

    rank = dist.get_rank() if dist.is_initialized() else 0
    # A process that is killed closes its sockets a moment before its children get a new parent.
    deadline = time.monotonic() + _PARENT_EXIT_SECONDS
    while rank == 1 and os.getppid() == parent_id and time.monotonic() < deadline:
        time.sleep(0.02)
    if rank == (0 if os.getppid() == parent_id else 1):
        print(
            "Error: Another process of this run ended unexpectedly. If it printed no error, it was killed, perhaps for "
            "lack of memory. If the run's folder has been created, continue it with: srm-lightning train --resume RUN",
            file=sys.stderr,
        )
    return 1


def _build_parser() -> argparse.ArgumentParser:
    """Build the parser for the commands and their own flags. It leaves the settings, such as `--level`, unparsed."""
    parser = argparse.ArgumentParser(
        prog="srm-lightning",
        description="The capital that a system of institutions needs, and each one's fair share of it.",
    )
    parser.add_argument("--version", action="version", version=VERSION)
    commands = parser.add_subparsers(dest="command", required=True)
    train = commands.add_parser(
        "train",
        help="solve a problem and write its report",
        epilog=_TRAIN_HELP,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    compare = commands.add_parser(
        "compare",
        help="the capital with no sharing, with the config's groups and with one pool",
        epilog="It takes the config and the flags of train, and solves by the reference method.",
        allow_abbrev=False,
    )
    rolling = commands.add_parser(
        "rolling",
        help="the capital and its shares on each window of a history, with a backtest",
        epilog="--window ROWS is required, and --step ROWS spaces the windows. It also takes the config and the flags "
        "of train, and solves by the reference method.",
        allow_abbrev=False,
    )
    study = commands.add_parser(
        "study",
        help="a run for each seed and each combination of settings, with a table of means and standard deviations",
        epilog="It also takes the config and the flags of train. With the same --output_dir, it does only the runs "
        "that are missing.",
        allow_abbrev=False,
    )
    study.add_argument("--seeds", metavar="N", help="the number of seeds (5), or a list such as [3,4]")
    study.add_argument(
        "--vary", action="append", default=[], metavar="KEY=[...]", help="values to try for a key; may be repeated"
    )
    source = train.add_mutually_exclusive_group()
    for command in (source, compare, rolling, study):
        command.add_argument(
            "--config",
            type=Path,
            action="append",
            default=[],
            metavar="FILE",
            help="a YAML config; a later one overrides it",
        )
    source.add_argument("--resume", type=Path, metavar="RUN", help="continue the run in this folder")
    for command in (train, compare, rolling):
        command.add_argument("--print_config", action="store_true", help="print the config with its defaults, and stop")
    apply = commands.add_parser(
        "apply",
        help="cash for new scenarios, from a saved run",
        epilog="The file is read as the run's own was. Change that with --scenarios.KEY value.",
        allow_abbrev=False,
    )
    apply.add_argument("run", type=Path, help="a run's folder")
    apply.add_argument("file", type=Path, help="the new scenarios")
    apply.add_argument("--output", type=Path, default=Path("cash.csv"), help="a .csv or .parquet file (cash.csv)")
    apply.add_argument("--draws", type=Path, help="a second such file, for what is drawn, uncovered and unused")
    what_if = commands.add_parser(
        "what-if",
        help="a run's capital and shares after trades, a change of members, or other settings",
        epilog="Settings of the problem are given as for train, such as --level 0.99 or --buffers '{NAME: 200}'. With "
        "--output_dir FOLDER it writes an ordinary run.",
        allow_abbrev=False,
    )
    what_if.add_argument("run", type=Path, help="a run's folder")
    what_if.add_argument("--trades", type=Path, action="append", metavar="FILE", help="positions to add")
    what_if.add_argument("--without", nargs="+", action="extend", default=[], metavar="NAME", help="members who leave")
    explain = commands.add_parser(
        "explain",
        help="why the capital and each share changed from one run to another",
        epilog="It writes a table and a page to --output_dir FOLDER, or to a new folder under runs/.",
        allow_abbrev=False,
    )
    explain.add_argument("before", type=Path, help="a run's folder")
    explain.add_argument("after", type=Path, help="the folder of a later run")
    for command in (apply, what_if, explain):
        command.add_argument("--trust_code", action="store_true", help="import the code of your own that it needs")
    bill = commands.add_parser(
        "bill",
        help="each member's contribution, call and statement, from a saved run",
        epilog=_BILL_HELP,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    bill.add_argument("run", type=Path, help="a run's folder")
    bill.add_argument("--stress", type=Path, action="append", metavar="FILE", help="stress scenarios for Cover 2")
    inspect = commands.add_parser(
        "inspect",
        help="what would be read from a file, without solving",
        epilog="It takes the --scenarios.KEY flags of train.",
        allow_abbrev=False,
    )
    inspect.add_argument("file", type=Path, help="the scenarios")
    return parser


@contextmanager
def _rare_garbage_collection() -> Iterator[None]:
    """Collect garbage less often inside the block, and not at all on exit.

    Importing torch and Lightning creates a million objects that live to the end. Searching them for garbage again and
    again would take a fifth of a short run.
    """
    thresholds = gc.get_threshold()
    gc.set_threshold(200_000, *thresholds[1:])
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
