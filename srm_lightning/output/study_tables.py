"""A study's table of means and standard deviations, as text for the terminal and the report, and as LaTeX."""

from srm_lightning.errors import escape_controls
from srm_lightning.output.terminal import format_table, format_warnings, join_paragraphs, wrap
from srm_lightning.results.study import METRIC_LABELS, Estimate, StudyRecord, round_estimates

_LATEX_LABELS = METRIC_LABELS | {"rho": r"$\rho$", "rho_error": r"Error in $\rho$"}
_LATEX_ESCAPES = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    # After the end of a row, LaTeX would read a bracket or a star as an argument.
    **{character: f"{{{character}}}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def describe_study(study: StudyRecord) -> str:
    """Return the sentence that says what the numbers in the table are."""
    if len(study.seeds) == 1:
        return f"Each number comes from the one seed {study.seeds[0]}, so there are no standard deviations."
    return f"Each number is a mean over {len(study.seeds)} seeds, plus or minus the standard deviation of one run."


def format_study_rows(study: StudyRecord) -> list[list[str]]:
    """Return the header and one row for each combination, as plain text."""
    estimates = round_estimates(study)
    header, *rows = _format_settings(study)
    for index, row in enumerate(rows):
        row.extend(format_estimate(column[index]) for column in estimates.values())
    return [[*header, *(METRIC_LABELS[metric] for metric in estimates)], *rows]


def format_study_summary(study: StudyRecord) -> str:
    """Format the summary that is printed at the end of a study."""
    return join_paragraphs(
        wrap(describe_study(study)), format_table(format_study_rows(study)), format_warnings(study.warnings)
    )


def format_latex(study: StudyRecord) -> str:
    """Format the table as a LaTeX `tabular`, which needs the package booktabs."""
    estimates = round_estimates(study)
    header, *rows = ([cell.translate(str.maketrans(_LATEX_ESCAPES)) for cell in row] for row in _format_settings(study))
    alignment = "l" * len(header) + "r" * len(estimates)
    header.extend(_LATEX_LABELS[metric] for metric in estimates)
    for index, row in enumerate(rows):
        if study.list_warnings(index):
            row[-1] += r"$^\dagger$"
        row.extend(_format_latex_estimate(column[index]) for column in estimates.values())
    header_line, *row_lines = (" & ".join(row) + r" \\" for row in (header, *rows))
    lines = [
        f"% {describe_study(study)}",
        *(f"% Dagger: {escape_controls(warning)}" for warning in study.warnings),
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\toprule",
        header_line,
        r"\midrule",
        *row_lines,
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _format_settings(study: StudyRecord) -> list[list[str]]:
    """Return the header and the rows of the columns that come before the metrics: the varied keys and the runs."""
    rows = [[*study.combinations[0], "Runs"]]
    for combination, run_count in zip(study.combinations, study.table["runs"], strict=True):
        rows.append([*map(str, combination.values()), str(run_count)])
    return [[escape_controls(cell) for cell in row] for row in rows]


def format_estimate(estimate: Estimate | None) -> str:
    """Format an estimate as plain text, such as "-5.6195 ± 0.0050" or "2.34e-5 ± 0.41e-5"."""
    if estimate is None:
        return "n/a"
    power = f"e{estimate.exponent}" if estimate.exponent else ""
    return " ± ".join(f"{number}{power}" for number in (estimate.mean, estimate.std) if number is not None)


def _format_latex_estimate(estimate: Estimate | None) -> str:
    if estimate is None:
        return "--"
    text = estimate.mean if estimate.std is None else rf"{estimate.mean} \pm {estimate.std}"
    if not estimate.exponent:
        return f"${text}$"
    factor = text if estimate.std is None else f"({text})"
    return rf"${factor} \times 10^{{{estimate.exponent}}}$"
