"""How coherent a candidate is, compared with noise that the search would have scored exactly the same.

Turning a segment's two whitened amplitudes by a unitary matrix changes no 2F, and turns noise into noise. So data
whose segments are scrambled in this way is a draw of the noise that gives this very candidate, however it was selected.
A signal loses its common polarisation and its continuous phase.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.candidates.coherence.baseband import Baseband
from bwdask.candidates.coherence.likelihood import Likelihood
from bwdask.candidates.coherence.refining import Refined, refine
from bwdask.job import Job

# Scrambling stops once this many draws have matched the candidate, which gives its probability to about 20%.
_ENOUGH_MATCHES = 20
# Otherwise, to bound the cost, it stops once the draws hold about this many segments in all.
_SEGMENTS_TO_DRAW = 40_000
# That limit on the number of draws is kept within this range.
_DRAWS = (40, 400)
# Paths keep within this many bins of 1 / (a segment's length) from the frequency that the search found.
# A tracked search's best path strays further from the signal's. Both are choices.
_STEADY_SEARCH_BINS = 1.0
_TRACKED_SEARCH_BINS = 2.0


class Coherence(NamedTuple):
    """The outcome of the test.

    Attributes
    ----------
    log_odds
        The natural log of the odds of a signal against noise with the same 2F in every segment. Noise gives odds above
        x, and a signal gives odds below 1 / x, each with a probability of at most 1 / x.
    false_alarm, miss_probability
        The probabilities that such noise is as coherent, and that a signal with those 2F is no more coherent.
    polarisation
        alpha alpha* for the signal's complex strains alpha, in no particular unit; shape (2, 2).
    baseband
        The data, demodulated with the refined template.
    """

    log_odds: float
    false_alarm: float
    miss_probability: float
    polarisation: NDArray
    baseband: Baseband

    def power_in(self, antenna: NDArray) -> NDArray:
        """The signal's power in data with antenna matrices of shape (..., 2, 2), over that in the baseband."""
        whole = np.sum(self.polarisation.real * self.baseband.antenna)
        return np.sum(self.polarisation.real * antenna, axis=(-2, -1)) / whole


def random_rotations(random: np.random.Generator, count: int) -> NDArray:
    """Draw unitary matrices uniformly; shape (count, 2, 2)."""
    columns = random.standard_normal((count, 4)).view(complex)
    first, second = (columns / np.linalg.norm(columns, axis=1, keepdims=True)).T
    special = np.array([[first, -second.conj()], [second, first.conj()]])
    return np.moveaxis(special * np.exp(2j * np.pi * random.random(count)), -1, 0)


def _tail_probabilities(
    likelihood: Likelihood, observed: float, log_odds: float, random: np.random.Generator
) -> tuple[float, float]:
    """The probabilities that noise reaches the `observed` statistic, and that a signal does not pass it."""
    n_segments = len(likelihood.roots)
    most_draws = int(np.clip(_SEGMENTS_TO_DRAW / n_segments, *_DRAWS))
    if log_odds > np.log(most_draws + 1):
        # Noise reaches these odds with a probability of at most 1 / odds, which is less than the draws can measure.
        return float(np.exp(-log_odds)), 1.0

    lower_draws: list[float] = []
    n_matches = 0
    while n_matches < _ENOUGH_MATCHES and n_matches + len(lower_draws) < most_draws:
        drawn = likelihood.rotated(random_rotations(random, n_segments))
        if drawn >= observed:
            n_matches += 1
        else:
            lower_draws.append(drawn)
    n_draws = n_matches + len(lower_draws)
    # In noise, the distribution of `n_draws` at an early stop rises in steps, and the half takes a step's middle.
    # With no early stop, the candidate itself counts as one more draw that matches.
    stopped_early = n_matches == _ENOUGH_MATCHES
    false_alarm = n_matches / (n_draws + 0.5) if stopped_early else (n_matches + 1) / (n_draws + 1)
    # A signal gives each draw with the probability that noise does, times that draw's odds.
    odds_not_above = np.exp(np.array([*lower_draws, observed]) - observed + log_odds)
    return false_alarm, min(1.0, float(odds_not_above.sum() / (n_draws + 1)))


def likelihood_of(job: Job, refined: Refined, max_fdot: float) -> Likelihood:
    """The likelihood of a signal near one of a job's templates, which wanders at up to `max_fdot` Hz/s."""
    segment_length = job.dataset.longest_span
    n_bins = _TRACKED_SEARCH_BINS if job.statistic.is_tracked else _STEADY_SEARCH_BINS
    half_width = n_bins / segment_length
    return Likelihood.of(refined, segment_length, max_fdot, half_width)


def measure_coherence(job: Job, template: NDArray, baseband: Baseband, max_fdot: float) -> Coherence:
    """Test the baseband of one of a job's templates, for a signal that wanders at up to `max_fdot` Hz/s."""
    refined = refine(job, template, baseband)
    likelihood = likelihood_of(job, refined, max_fdot)
    observed, polarisation = likelihood.observed()
    log_odds = observed - likelihood.scrambled()
    # The seed is the template's frequency, so that a follow-up repeats to the bit.
    random = np.random.default_rng(int(np.float64(template["freq"]).view(np.int64)))
    false_alarm, miss_probability = _tail_probabilities(likelihood, observed, log_odds, random)
    return Coherence(log_odds, false_alarm, miss_probability, polarisation, refined.baseband)
