"""The report: one HTML file, with its plots inside, made from the store alone. `sections.py` has its content."""

from pathlib import Path

from bwdask.errors import InputError
from bwdask.formats.arguments import UserPath
from bwdask.monitor.markup import environment
from bwdask.report.figures import default_style
from bwdask.report.paper_files import write_paper_files
from bwdask.report.sections import SECTIONS
from bwdask.report.stored import StoredResults
from bwdask.store.reading import StorePath
from bwdask.store.results import existing_results

# Every report has this within its first bytes, which tells it from a file of the user's.
_MARK = b'<meta name="generator" content="bwdask">'
_MARKED_BYTES = 500


@default_style()
def _report_html(results: StoredResults) -> str:
    templates = environment("bwdask.report")
    sections = []
    for section in SECTIONS:
        template = templates.get_template(f"sections/{section.__name__}.html")
        sections.append(template.render(results=results, **section(results)))
    names = {search["target"].get("name") for search in results.searches.values()}
    title = (names.pop() if len(names) == 1 else None) or results.path.name
    return templates.get_template("report.html").render(title=title, sections=sections)


def _is_report(path: Path) -> bool:
    with path.open("rb") as file:
        return _MARK in file.read(_MARKED_BYTES)


def write_report(store: StorePath, path: UserPath | None = None, *, figures: UserPath | None = None) -> Path:
    """Write the results of a search or a campaign as one HTML file, which opens without a network.

    The report needs only the store. It has the loudest values, and whichever of the candidates, the follow-up and
    the upper limits are there. It opens with a warning if the search is incomplete, if it has not passed its check
    against LAL, or if a later step is stale.

    Parameters
    ----------
    store : str or path
        The folder that `run` wrote.
    path : str or path, optional
        The file to write. By default it lies beside the store: "out.html" for "out.zarr". An earlier report is
        replaced, but no other file is.
    figures : str or path, optional
        A folder for the report's figures as PDFs, and its tables as LaTeX. Those of an earlier report are replaced.

    Returns
    -------
    pathlib.Path
        The file that was written.

    Raises
    ------
    InputError
        If there is no such store, if another file is in the way, or if the report cannot be written.

    Examples
    --------
    >>> report = bwdask.write_report("out.zarr", "results.html")
    """
    source = existing_results(store)
    results = StoredResults(source)
    target = Path(path) if path else source.with_name(source.name.removesuffix(".zarr") + ".html")
    try:
        if target.exists() and not _is_report(target):
            raise InputError(f"{target} exists and is not a bwdask report. It was left as it is: choose another name.")
        target.write_text(_report_html(results), encoding="utf-8")
        if figures:
            write_paper_files(results, Path(figures))
    except OSError as error:
        raise InputError(f"Cannot write {error.filename or target}: {error.strerror}.") from None
    return target
