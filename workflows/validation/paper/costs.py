"""The cost table from the paper's formulas, beside bwdask's forecast for the same searches."""

from itertools import product

from bwdask.data.loading import load_dataset
from bwdask.forecast.cost import estimate_cost
from bwdask.job import prepare
from workflows.validation.paper import DAY, SETUPS, SPACES, paper_search
from workflows.validation.paper.formulas import PAPER_SECONDS_A_TEMPLATE, closed_form_count
from workflows.validation.settings import Settings

COLUMNS = list(product(("I", "II"), (3, 4)))


def formula_cost(space: str, setup: str, dimensions: int) -> float:
    """Millions of core-hours at the paper's speed."""
    n_segments, days, mismatch, _ = SETUPS[setup].values()
    count = closed_form_count(
        paper_search(space, n_segments, days, mismatch).space, n_segments, days * DAY, mismatch, dimensions
    )
    return count * PAPER_SECONDS_A_TEMPLATE / 3.6e9


def main(settings: Settings) -> None:
    rows, matches = [], 0
    for space in list(SPACES)[1 : 3 if settings.quick else None]:
        cells = []
        for setup in ("I", "II"):
            search = paper_search(space, **SETUPS[setup])
            dataset = load_dataset(search)
            for dimensions in (3, 4):
                fixed = {"period": SPACES[space]["period"][0]} if dimensions == 3 else {}
                cost = estimate_cost(prepare(search.replace(space=fixed), dataset), settings.quick)
                hours = cost.seconds["fast"] / 3600
                printed = f"{formula_cost(space, setup, dimensions):.2f}"
                matches += printed == f"{SPACES[space]['cost'][COLUMNS.index((setup, dimensions))]:.2f}"
                cells.append((printed, f"{float(f'{hours:.2g}'):,.10g}"))
        rows.append([space, *(cell[0] for cell in cells), *(cell[1] for cell in cells)])
    names = [f"{setup}, {dimensions}D" for setup, dimensions in COLUMNS]
    settings.table(
        "costs", ["Space", *(f"{name} (Mh)" for name in names), *(f"{name}, forecast (h)" for name in names)], rows
    )
    print(f"{matches} of {4 * len(rows)} entries equal the paper's to the printed digits.\n")
