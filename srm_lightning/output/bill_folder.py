"""Writing a bill's folder, and reading its contributions back for the next bill."""

import hashlib
import re
import shutil
from pathlib import Path
from typing import Any

from srm_lightning.errors import InputError
from srm_lightning.output.digests import digest_values
from srm_lightning.output.files import read_json, write_json, write_table, write_text
from srm_lightning.output.folder import undo_on_failure
from srm_lightning.output.store import FORMAT_VERSION, check_version
from srm_lightning.results.bill import BillRecord
from srm_lightning.version import get_versions

STATEMENTS_FOLDER = "statements"
# A statement's file name has at most this many characters of the member's name, and this many of its digest.
NAME_LENGTH = 40
DIGEST_LENGTH = 12


def write_bill(bill: BillRecord, folder: Path) -> None:
    """Write the statements, the table and the report, and lastly `bill.json`, to a claimed folder."""
    from srm_lightning.output.report.bill_pages import render_bill, render_statements  # Matplotlib is slow to import.

    paths = {member: f"{STATEMENTS_FOLDER}/{choose_file_name(member)}" for member in bill.table.index}
    statements = folder / STATEMENTS_FOLDER
    try:
        statements.mkdir()
    except OSError as error:
        raise InputError(f"Can't create {statements}: {error.strerror}.") from None
    try:
        with undo_on_failure(folder):
            for member, page in render_statements(bill):
                write_text(folder / paths[member], page)
            write_table(folder / "bills.csv", bill.table.assign(statement=list(paths.values())))
            write_text(folder / "report.html", render_bill(bill))
            write_json(folder / "bill.json", _build_fields(bill))
    except BaseException:
        shutil.rmtree(statements, ignore_errors=True)
        raise


def choose_file_name(member: str) -> str:
    """Return a name for a member's statement that is safe on any system, and the same in every bill.

    The digest keeps apart names that differ only in case or punctuation, and avoids those that Windows reserves.

    >>> choose_file_name("../Fir & Co.")
    'Fir-Co-edc59e37c42c.html'
    """
    readable = "-".join(re.findall(r"\w+", member))[:NAME_LENGTH].rstrip("-") or "member"
    digest = hashlib.sha256(member.encode()).hexdigest()[:DIGEST_LENGTH]
    return f"{readable}-{digest}.html"


def read_contributions(folder: Path) -> tuple[dict[str, float], str | None]:
    """Return the contributions of the bill in a folder by member, and its currency.

    Raises:
        InputError: If the folder holds no finished bill, or one that has been edited or is from a later release.
    """
    path = folder / "bill.json"
    if not path.is_file():
        raise InputError(f"previous: {folder} holds no finished bill: it has no bill.json.")
    content = read_json(path)
    check_version(content, folder)
    digest = content.pop("digest", None)
    if digest != digest_values(content):
        raise InputError(
            f"previous: {path} has been edited or damaged since it was saved. Restore it, or give the previous "
            "contributions as a file with a column 'contribution'."
        )
    return content["contributions"], content["report"]["currency"]


def _build_fields(bill: BillRecord) -> dict[str, Any]:
    """Build the content of `bill.json`."""
    content = {
        "format_version": FORMAT_VERSION,
        "total": bill.total,
        "required": bill.required,
        "rho": bill.rho,
        "cover_two": None if bill.cover_two is None else bill.cover_two._asdict(),
        "multiple": bill.multiple,
        "contributions": bill.table["contribution"].to_dict(),
        "previous": bill.table["previous"].to_dict(),
        "rules": bill._rulebook.describe(),
        "inputs": bill.inputs,
        "report": bill._labels.model_dump(),
        "notes": bill.notes,
        "warnings": bill.warnings,
        "versions": dict(get_versions()),
    }
    return content | {"digest": digest_values(content)}
