"""The report's figures as PDFs, and its tables as LaTeX, for a paper."""

import re
from collections.abc import Iterator
from pathlib import Path

from bwdask.errors import InputError
from bwdask.report.figures import default_style
from bwdask.report.listed import SHOWN_TABLES, leading_candidates, shown_table
from bwdask.report.plotting import CANDIDATE_FIGURES, OVERALL_FIGURES, figure_if_any
from bwdask.report.stored import StoredResults
from bwdask.report.tables import Table, search_warnings, unit_of

# Every file has this in it, which tells it from a file of the user's.
_MARK = "Written by bwdask report"
_SPECIAL = {
    **{character: rf"\{character}" for character in "&%$#_{}"},
    **{character: rf"{{{character}}}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def _as_latex(text: str) -> str:
    """A cell that LaTeX prints as it stands. A number such as 1.2e-25 gets its power of ten."""
    number = re.fullmatch(r"(-?\d+\.?\d*)(?:e([-+]\d+))?", text)
    if number:
        return rf"${number[1]} \times 10^{{{int(number[2])}}}$" if number[2] else f"${text}$"
    return "".join(_SPECIAL.get(character, character) for character in " ".join(text.split()))


def to_latex(table: Table, comments: list[str]) -> str:
    """A table of text as a `tabular`, which needs no package."""
    header = [f"{name} ({unit_of(name)})" if unit_of(name) else name for name in table.header]
    rows = [" & ".join(map(_as_latex, row)) + r" \\" for row in (header, *table.rows)]
    lines = [f"% {' '.join(comment.split())}" for comment in (_MARK, *comments)]
    lines += [rf"\begin{{tabular}}{{{'l' * len(header)}}}", r"\hline", rows[0], r"\hline", *rows[1:], r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", ""])


def _figures(results: StoredResults) -> Iterator[tuple[str, str, int]]:
    """Each figure's file name, its own name, and its candidate."""
    for name in OVERALL_FIGURES:
        yield f"{name}.pdf", name, 0
    for number in leading_candidates(results):
        for name in CANDIDATE_FIGURES:
            yield f"{name}-{number}.pdf", name, number


def _clear_earlier_files(folder: Path) -> None:
    """Remove an earlier report's files, so that none outlives its results. Refuses if a user's file is in the way."""
    pattern = rf"({'|'.join(OVERALL_FIGURES)}|({'|'.join(CANDIDATE_FIGURES)})-\d+)\.pdf|({'|'.join(SHOWN_TABLES)})\.tex"
    earlier = [file for file in folder.iterdir() if re.fullmatch(pattern, file.name)]
    for file in earlier:
        if _MARK.encode() not in file.read_bytes():
            raise InputError(f"{file} exists and is not from a report. It was left as it is: choose another folder.")
    for file in earlier:
        file.unlink()


@default_style()
def write_paper_files(results: StoredResults, folder: Path) -> None:
    """Write every figure and table that the results have."""
    folder.mkdir(parents=True, exist_ok=True)
    _clear_earlier_files(folder)
    for file_name, name, candidate in _figures(results):
        figure = figure_if_any(results, name, candidate)
        if figure:
            figure.savefig(folder / file_name, metadata={"Creator": _MARK})
    for name, layout in SHOWN_TABLES.items():
        tables = shown_table(results, name, most_rows=None)
        if tables:
            warnings = [*search_warnings(results.root), results.why_stale(layout.group)]
            comments = [f"WARNING: {warning}" for warning in warnings if warning]
            (folder / f"{name}.tex").write_text(to_latex(tables.shown, comments), encoding="utf-8")
