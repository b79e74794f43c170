"""A statistic that is defined in one file goes through every step, with no other edit."""

import numpy as np
import pytest

import bwdask
from bwdask.search.sections import RANK_BY
from bwdask.statistics import registry
from tests.helpers import SIGNAL, simulated, small_search


@pytest.fixture
def tapered():
    """The other tests must see only the statistics that bwdask offers."""
    from tests.statistics import tapered

    yield tapered
    registry._KNOWN.remove(tapered.Tapered2F)
    RANK_BY.remove("tapered2F")


@pytest.mark.slow
def test_a_new_statistic_goes_from_the_plan_to_the_report(tapered, tmp_path, client, browser_page):
    plain = small_search(
        data={"simulate": simulated(4)},
        space={"freq": [100.012, 100.0126], "asini": [1.802, 1.804], "tasc": SIGNAL["tasc"]},
        injection=[SIGNAL],
    )
    search = plain.replace(toplist={"rank_by": "tapered2F"})
    store = tmp_path / "out.zarr"

    plan = search.plan()
    assert "tapered2F >" in repr(plan)
    assert plan.threshold > plain.plan().threshold
    assert plan.depth90 < plain.plan().depth90
    assert plan.core_hours != plain.plan().core_hours

    handle = bwdask.start(search, store, client)
    toplist = handle.result()
    assert toplist.attrs["self_check"] == "passed"
    assert np.all(np.diff(toplist.tapered2F) <= 0) and np.any(np.diff(toplist.sum2F) > 0)
    browser_page.set_content(handle._repr_html_())
    assert f"{toplist.tapered2F[0].item():.2f}" in browser_page.inner_text("body")

    (survivor,) = (one for _, one in bwdask.find_candidates(store, client).groupby("veto") if one.veto[0] == "")
    assert survivor.freq.item() == pytest.approx(SIGNAL["freq"], abs=1e-5)
    assert survivor.tapered2F.item() == pytest.approx(survivor.twoF.values[0] @ tapered.weights(4), rel=1e-6)

    followup = bwdask.follow_up(store, client, stages=["2 d"])
    assert followup.grows.item() and followup.tapered2F[0, 0] == survivor.tapered2F.item()

    limits = bwdask.upper_limits(store, client, confidence=0.5, injections=8)
    # The limit is the amplitude that matches the loudest template, which is the signal.
    assert limits.h0.item() == pytest.approx(SIGNAL["h0"], rel=0.3)

    browser_page.goto(bwdask.write_report(store).as_uri())
    assert "tapered2F" in browser_page.inner_text("body")
    assert f"{survivor.tapered2F.item():.2f}" in browser_page.inner_text("body")
