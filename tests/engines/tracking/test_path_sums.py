"""The tracking statistic and its best path, against a list of every path."""

from itertools import product

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import chi2

from bwdask.bank.paths import Paths
from bwdask.engines.reference_tracking import plain_scores
from bwdask.engines.tracking.path_sums import Trellis, best_paths, scores_of
from bwdask.statistics.track2f_noise import noise_tail
from tests.helpers import DAY, PERIOD


def paths_for(days, block=None, max_fdot=4e-11, step=6e-6):
    times = (np.array(days) - np.mean(days)) * DAY
    return Paths.of(max_fdot, block, times, np.full(times.size, float(DAY)), step, (PERIOD, PERIOD))


def every_path(paths):
    """Offsets in bins from the middle block, shape (paths, blocks), and the log of each one's probability."""
    steps = np.array(list(product(*(range(-reach, reach + 1) for reach in paths.reaches))), int)
    walks = np.column_stack([np.zeros(len(steps), int), np.cumsum(steps, axis=1)])
    chances = paths.steps[np.arange(paths.n_blocks - 1), np.abs(steps)]
    return walks - walks[:, paths.middle, None], np.log(chances).sum(axis=1)


SETUPS = {
    "even": paths_for(range(7)),
    "a gap": paths_for([0, 1, 2, 6, 7, 8]),
    "unequal blocks": paths_for([0, 1, 2, 3, 4, 7, 8, 11], block=3 * DAY),
    "two blocks": paths_for([0, 1]),
    "one block": paths_for([0, 1], block=9 * DAY),
}


@pytest.mark.parametrize("loudness", [1, 40, 1e6], ids=["noise", "signal", "line"])
@pytest.mark.parametrize("name", SETUPS)
def test_the_sum_and_the_best_path_are_those_of_every_path(name, loudness):
    paths = SETUPS[name]
    random = np.random.default_rng(0)
    offsets, log_chances = every_path(paths)
    blocks = np.arange(paths.n_blocks)
    bins = np.arange(21)
    assert logsumexp(log_chances) == pytest.approx(0, abs=1e-9)
    values = random.chisquare(4 * paths.sizes[:, None], (paths.n_blocks, bins.size + 2 * paths.cone))
    values[blocks, paths.cone + 10 + random.choice(offsets)] *= loudness
    values = values.astype(np.float32)
    sums = values.astype(float)[blocks, paths.cone + bins[:, None, None] + offsets].sum(axis=2)
    weights = paths.tempering / 2 * sums + log_chances

    expected = 2 / paths.tempering * logsumexp(weights, axis=1)
    np.testing.assert_allclose(plain_scores(values, paths), expected, rtol=1e-9)
    np.testing.assert_allclose(scores_of(values[None], Trellis.of(paths))[0], expected, rtol=1e-6, atol=3e-3)
    best = best_paths(values[None], Trellis.of(paths), 0 * bins, bins)
    np.testing.assert_array_equal(best[:, 1:], offsets[weights.argmax(axis=1)])
    np.testing.assert_allclose(best[:, 0], sums[bins, weights.argmax(axis=1)], rtol=1e-6)


def test_a_step_is_as_likely_as_for_a_uniform_drift_that_is_rounded():
    paths = SETUPS["a gap"]
    random = np.random.default_rng(0)
    starts = random.random(10**6)
    drifts = random.uniform(-1, 1, 10**6) * 1.2 * paths.max_fdot * 4 * DAY / paths.dfreq
    steps = np.floor(starts + drifts).astype(int)
    np.testing.assert_allclose(np.bincount(steps[steps >= 0]) / steps.size, paths.steps[2], atol=2e-3)


def test_the_tail_in_noise_is_chi_squared_where_there_is_one_path():
    scores, chances, _ = noise_tail(paths_for(range(12), block=99 * DAY))
    errors = np.log(chances / chi2.sf(scores, 48))[chances > 1e-30]
    assert chances[-1] < 1e-30 and np.abs(errors).max() < 0.4 and abs(errors.mean()) < 0.1


def test_the_tail_in_noise_is_that_of_a_plain_simulation():
    paths = paths_for(range(10), max_fdot=1e-10)
    random = np.random.default_rng(1)
    size = 2**18
    shape = (paths.n_blocks, 2, round(size * DAY * paths.dfreq), 2)
    spectra = np.fft.fft(random.standard_normal(shape, np.float32).view(np.complex64)[..., 0], size)
    found = scores_of(np.sum(np.abs(spectra) ** 2, axis=1)[None] / shape[2], Trellis.of(paths))[0]
    scores, chances, _ = noise_tail(paths)
    seen = chances > 3e-4
    np.testing.assert_allclose(np.mean(found[:, None] > scores[seen], axis=0), chances[seen], rtol=0.3)
