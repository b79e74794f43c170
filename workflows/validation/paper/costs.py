"""The cost table from the paper's formulas, beside bwdask's forecast for the same searches."""

from itertools import product

from bwdask.data.loading import load_dataset
from bwdask.forecast.cost import estimate_cost
from bwdask.job import prepare
from workflows.validation.paper import DAY, SETUPS, SPACES, paper_search
from workflows.validation.paper.formulas import PAPER_SECONDS_A_TEMPLATE, closed_form_count
from workflows.validation.settings import Settings

# The columns of the paper's table: a setup, and the number of dimensions searched.
COLUMNS = list(product(("I", "II"), (3, 4)))


def formula_cost(space: str, setup: str, dimensions: int) -> float:
    """The cost by the paper's formula and at the paper's speed, in millions of core-hours."""
    n_segments, days, mismatch, _ = SETUPS[setup].values()
    search = paper_search(space, n_segments, days, mismatch)
    count = closed_form_count(search.space, n_segments, days * DAY, mismatch, dimensions)
    return count * PAPER_SECONDS_A_TEMPLATE / 3.6e9


def forecast_hours(space: str, quick: bool) -> list[float]:
    """bwdask's forecast in core-hours, for each of COLUMNS."""
    hours = []
    for setup in ("I", "II"):
        in_4d = paper_search(space, **SETUPS[setup])
        in_3d = in_4d.replace(space={"period": SPACES[space]["period"][0]})
        dataset = load_dataset(in_4d)
        for search in (in_3d, in_4d):
            cost = estimate_cost(prepare(search, dataset), quick)
            hours.append(cost.seconds["fast"] / 3600)
    return hours


def _two_digits(value: float) -> str:
    """A number rounded to two significant digits, and written out in full: 12345 gives "12,000"."""
    rounded = float(f"{value:.2g}")
    return f"{rounded:,.10g}"


def main(settings: Settings) -> None:
    # The paper gives no cost for P0.
    spaces = ["P1", "P2"] if settings.quick else list(SPACES)[1:]
    rows = []
    n_equal = 0
    for space in spaces:
        by_formula = [f"{formula_cost(space, *column):.2f}" for column in COLUMNS]
        published = [f"{cost:.2f}" for cost in SPACES[space]["cost"]]
        n_equal += sum(ours == theirs for ours, theirs in zip(by_formula, published, strict=True))
        forecasts = map(_two_digits, forecast_hours(space, settings.quick))
        rows.append([space, *by_formula, *forecasts])
    names = [f"{setup}, {dimensions}D" for setup, dimensions in COLUMNS]
    header = ["Space"] + [f"{name} (Mh)" for name in names] + [f"{name}, forecast (h)" for name in names]
    settings.table("costs", header, rows)
    print(f"{n_equal} of {len(COLUMNS) * len(rows)} entries equal the paper's to the printed digits.\n")
