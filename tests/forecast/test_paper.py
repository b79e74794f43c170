import numpy as np
import pytest

from bwdask.data.loading import load_dataset
from bwdask.physics.torque import torque_balance
from bwdask.statistics.sensitivity import Sensitivity, antenna_integral
from tests.helpers import DAY, simulated, small_search
from workflows.validation.paper import SETUPS, SPACES, paper_search
from workflows.validation.paper.costs import COLUMNS, formula_cost
from workflows.validation.paper.depths import as_octapps, depths, octapps_depths
from workflows.validation.paper.formulas import closed_form_count


def test_all_84_costs_to_the_printed_digits():
    ours = [[round(formula_cost(space, *column), 2) for column in COLUMNS] for space in list(SPACES)[1:]]
    assert np.shape(ours) == (21, 4)
    assert ours == [space["cost"] for space in list(SPACES.values())[1:]]


@pytest.mark.parametrize("setup", SETUPS)
def test_depths(setup):
    assert depths(setup)[:2] == pytest.approx(SETUPS[setup]["depth"][:2], rel=0.04)
    assert octapps_depths(setup) == pytest.approx(SETUPS[setup]["depth"], rel=0.02)


def test_the_depths_of_octapps():
    """Its own test: 20 segments, 1200 h of data in all, H1 and L1, a mismatch of 0.1, and the whole sky."""
    sky = []
    for sine in (np.arange(12) + 0.5) / 6 - 1:
        data = load_dataset(small_search(target={"dec": np.arcsin(sine)}, data={"simulate": simulated(1)}))
        sky.append(antenna_integral(data) / (2 * DAY) * 1200 * 3600)
    loss = np.array([0.1])
    for model, tolerance in ((Sensitivity(20, np.array(sky), loss), 0.03), (as_octapps(20, 1200 * 3600, loss), 0.002)):
        ours = [model.depth(0.9, model.threshold(false_alarm)) for false_alarm in (1e-14, 1e-12, 1e-10)]
        assert ours == pytest.approx([37.950, 40.007, 42.555], rel=tolerance)


def test_the_plan_of_p1_has_the_papers_bulk_count():
    search = paper_search("P1", **SETUPS["I"])
    plan = search.plan()
    assert closed_form_count(search.space, 180, DAY, 0.031, 4) == pytest.approx(5.84e14, rel=1e-3)
    # Segments of 1.27 orbits are not quite the long ones that the closed form assumes.
    assert plan.n_templates_bulk == pytest.approx(5.84e14, rel=0.08)
    assert plan.n_templates_bulk < plan.n_templates < 1.4 * plan.n_templates_bulk
    assert plan.resolved == ["freq", "asini", "period", "tasc"]


def test_the_largest_space_has_a_plan_in_the_deepest_setup():
    plan = paper_search("P9", **SETUPS["VI"]).plan()
    assert plan.n_templates > 1e18 and not plan.warnings


def test_torque_balance():
    assert torque_balance(np.array([600.0, 150.0])) / 3.44e-26 == pytest.approx([1, 2], rel=0.005)
    assert torque_balance(np.array(600.0), {"flux": 4 * 3.9e-7}) / 3.44e-26 == pytest.approx(2, rel=0.005)
