"""track2F, equation (10) of docs/wandering.md, and the likeliest of the paths that it sums.

track2F is the forward sum of a hidden Markov model. The hidden state is the frequency bin. Block by block, each bin's
weight is spread over the bins that one step can reach, and multiplied by exp(beta V / 2), where V is the block's sum
of 2F in that bin. The sum runs from each end of the data to the middle block. The likeliest path is Viterbi's.

Throughout, `values` holds V, with blocks and bins as its last two axes. A template's bin needs `Paths.cone` more bins
on each side. Gap g lies between the blocks g and g + 1.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.paths import Paths
from bwdask.kernels.compiling import inline, kernel
from bwdask.kernels.simd import (
    LANES,
    Vector,
    any_reaches,
    exp2,
    fma,
    keep_if_below,
    larger,
    load,
    load_splat,
    log2,
    splat,
    store,
)

# The kernels take this many bins at a time, and may read as many beyond the last one that they need.
RUN = 2 * LANES
# A summed weight is trusted between these bounds. float32 ends at 1e-38 and 3e38, and the small terms of a sum need
# room below it.
_LEAST_SUM = 1e-25
_MOST_SUM = 1e37
# A step is given at least this probability, so that its logarithm is finite.
_LEAST_STEP_PROBABILITY = 1e-12
# The direction in which blocks are taken.
FORWARD = 1
BACKWARD = -1


class Trellis(NamedTuple):
    """The hidden Markov model: `Paths`, in the form that the kernels take.

    Attributes
    ----------
    steps, log_steps
        The probability of a step of 0, 1, 2... bins in one direction, and its log2; shape (gaps, longest step + 1).
    reaches
        The longest step, in bins, across each gap.
    means
        The mean of each block's V in noise. It is taken out of the weights, which keeps them near 1.
    middle, cone
        The middle block, and the furthest, in bins, that a path gets from its bin there.
    gain
        The factor from V to the log2 of a weight: beta / (2 ln 2).
    """

    steps: NDArray
    log_steps: NDArray
    reaches: NDArray
    means: NDArray
    middle: int
    cone: int
    gain: float

    @classmethod
    def of(cls, paths: Paths, tempering: float | None = None) -> "Trellis":
        """The model for some paths. `tempering` is beta, and is the paths' own by default."""
        steps = np.maximum(paths.steps, _LEAST_STEP_PROBABILITY)
        return cls(
            steps=np.ascontiguousarray(steps, np.float32),
            log_steps=np.ascontiguousarray(np.log2(steps), np.float32),
            reaches=paths.reaches,
            means=4.0 * paths.sizes,
            middle=paths.middle,
            cone=paths.cone,
            gain=float((tempering or paths.tempering) / (2 * np.log(2))),
        )


@inline
def gap_into(block: int, direction: int) -> int:
    """The gap that a step in this direction crosses to arrive at a block."""
    return block - 1 if direction == FORWARD else block


@inline
def outer_block(trellis: Trellis, direction: int) -> int:
    """The block from which the sum in this direction starts: the first, or the last."""
    return 0 if direction == FORWARD else trellis.reaches.size


@inline
def reach_to_middle(trellis: Trellis, block: int) -> int:
    """The furthest, in bins, that a path can move between a block and the middle one."""
    reach = 0
    for gap in range(min(block, trellis.middle), max(block, trellis.middle)):
        reach += trellis.reaches[gap]
    return reach


@inline
def spread(weights: NDArray, k: int, trellis: Trellis, gap: int) -> tuple[Vector, Vector]:
    """The weights that arrive in a run of bins from `k` on, after one step across a gap."""
    steps_at = gap * trellis.steps.shape[1]
    probability = load_splat(trellis.steps, steps_at)
    lower = probability * load(weights, k)
    upper = probability * load(weights, k + LANES)
    for step in range(1, trellis.reaches[gap] + 1):
        probability = load_splat(trellis.steps, steps_at + step)
        lower = fma(probability, load(weights, k - step) + load(weights, k + step), lower)
        upper = fma(probability, load(weights, k + LANES - step) + load(weights, k + LANES + step), upper)
    return lower, upper


@inline
def _spread_logs(log_weights: NDArray, k: int, trellis: Trellis, gap: int) -> Vector:
    """The same as `spread` for the log2 of the weights, and for eight bins."""
    steps_at = gap * trellis.steps.shape[1]
    reach = trellis.reaches[gap]
    largest = load(log_weights, k)
    for step in range(1, reach + 1):
        largest = larger(largest, larger(load(log_weights, k - step), load(log_weights, k + step)))
    total = splat(0)
    for step in range(-reach, reach + 1):
        total = fma(load_splat(trellis.steps, steps_at + abs(step)), exp2(load(log_weights, k + step) - largest), total)
    return log2(total) + largest


@inline
def is_out_of_range(weights: Vector) -> bool:
    """Whether any of some summed weights is too large or too small to be trusted, or is NaN."""
    most = splat(_MOST_SUM)
    capped = keep_if_below(weights, most, most)
    return any_reaches(capped, most) or any_reaches(splat(_LEAST_SUM), capped)


@kernel
def _add_side(values: NDArray, trellis: Trellis, direction: int, in_logs: bool, states: NDArray, out: NDArray) -> bool:
    """Add to `out` the log2 of the weight of all paths from one end of the data to each bin of the middle block.

    `states` is room for two blocks' weights. Returns whether float32 could hold the weights. It can always hold their
    logarithms, which are used if `in_logs` is set, but those are five times slower.
    """
    outer = outer_block(trellis, direction)
    if outer == trellis.middle:
        return True
    cone = trellis.cone
    gain = splat(trellis.gain)
    before = states[0]
    after = states[1]
    # The bins on each side of the templates' own that can still reach them.
    wing = reach_to_middle(trellis, outer)
    for block in range(outer, trellis.middle, direction):
        gap = gap_into(block, direction)
        if block != outer:
            wing -= trellis.reaches[gap]
        values_at = block * values.shape[1]
        offset = splat(-trellis.gain * trellis.means[block])
        if block == outer or in_logs:
            for k in range(cone - wing, cone + out.size + wing, LANES):
                log_weight = fma(load(values, values_at + k), gain, offset)
                if block != outer:
                    log_weight = log_weight + _spread_logs(before, k, trellis, gap)
                store(after, k, log_weight if in_logs else exp2(log_weight))
        else:
            for k in range(cone - wing, cone + out.size + wing, RUN):
                lower, upper = spread(before, k, trellis, gap)
                store(after, k, lower * exp2(fma(load(values, values_at + k), gain, offset)))
                store(after, k + LANES, upper * exp2(fma(load(values, values_at + k + LANES), gain, offset)))
        # This block's weights are the next block's input.
        spare = before
        before = after
        after = spare

    last_gap = gap_into(trellis.middle, direction)
    for k in range(0, out.size, LANES):
        if in_logs:
            log_weight = _spread_logs(before, cone + k, trellis, last_gap)
        else:
            weight, _ = spread(before, cone + k, trellis, last_gap)
            if is_out_of_range(weight):
                return False
            log_weight = log2(weight)
        store(out, k, load(out, k) + log_weight)
    return True


@kernel
def sum_over_paths(values: NDArray, trellis: Trellis, out: NDArray) -> None:
    """Fill `out`, shape (rows, scores), with track2F. Its first column is for the bin `cone`.

    `values` is float32, with shape (rows, blocks, bins). `padded_width` gives the numbers of scores and of bins.
    """
    states = np.zeros((2, values.shape[2] + 2 * RUN), np.float32)
    means_taken_out = np.float32(trellis.means.sum() - trellis.means[trellis.middle])
    per_log2 = np.float32(1 / trellis.gain)
    for row in range(values.shape[0]):
        scores = out[row]
        for in_logs in (False, True):
            scores[:] = 0
            first_side_fits = _add_side(values[row], trellis, FORWARD, in_logs, states, scores)
            if first_side_fits and _add_side(values[row], trellis, BACKWARD, in_logs, states, scores):
                break
        middle_values = values[row, trellis.middle, trellis.cone :]
        for k in range(scores.size):
            scores[k] = scores[k] * per_log2 + means_taken_out + middle_values[k]


@inline
def _best_step(log_weights: NDArray, first: int, last: int, trellis: Trellis, gap: int, k: int) -> tuple[float, int]:
    """The likeliest way into bin `k` from the bins `first` to `last`: its log2 weight, and the bin that it leaves."""
    reach = trellis.reaches[gap]
    best = -np.inf
    source = 0
    for j in range(max(k - reach, first), min(k + reach, last) + 1):
        log_weight = log_weights[j] + trellis.log_steps[gap, abs(k - j)]
        if log_weight > best:
            best = log_weight
            source = j
    return best, source


@kernel
def best_paths(values: NDArray, trellis: Trellis, rows: NDArray, bins: NDArray) -> NDArray:
    """The likeliest path of each of some templates, by Viterbi's algorithm from the middle block outwards.

    `values` has shape (rows, blocks, bins). A template is in one of the `rows`, at `cone` more than one of the `bins`.
    The result has shape (templates, 1 + blocks): the sum of 2F along the path, and then its offset from the template's
    bin in each block.
    """
    n_blocks = values.shape[1]
    cone = trellis.cone
    results = np.zeros((rows.size, 1 + n_blocks))
    sources = np.zeros((n_blocks, 2 * cone + 1), np.int32)
    log_weights = np.zeros((n_blocks, 2 * cone + 1))
    for template in range(rows.size):
        # From here on, the template's own bin is `cone`.
        nearby = values[rows[template], :, bins[template] :]
        offsets = results[template, 1:]
        for direction in (FORWARD, BACKWARD):
            end = outer_block(trellis, -direction)
            wing = 0
            for block in range(trellis.middle + direction, end + direction, direction):
                gap = gap_into(block, direction)
                before = log_weights[block - direction]
                new_wing = wing + trellis.reaches[gap]
                for k in range(cone - new_wing, cone + new_wing + 1):
                    best, sources[block, k] = _best_step(before, cone - wing, cone + wing, trellis, gap, k)
                    log_weights[block, k] = best + trellis.gain * nearby[block, k]
                wing = new_wing
            # Follow the best path back from the end to the middle.
            k = cone - wing + int(np.argmax(log_weights[end, cone - wing : cone + wing + 1]))
            for block in range(end, trellis.middle, -direction):
                offsets[block] = k - cone
                k = sources[block, k]
        for block in range(n_blocks):
            results[template, 0] += nearby[block, cone + int(offsets[block])]
    return results


def path_details(values: NDArray, trellis: Trellis, rows: NDArray, bins: NDArray, dfreq: float) -> NDArray:
    """`best_paths` with the offsets in Hz, for bins `dfreq` Hz apart. A tally takes these beside the scores."""
    details = best_paths(values, trellis, rows, bins)
    details[:, 1:] *= dfreq
    return details


def whole_runs(n_bins: int) -> int:
    """Round a number of bins up to a multiple of `RUN`."""
    return -(-n_bins // RUN) * RUN


def padded_width(n_templates: int, cone: int) -> tuple[int, int]:
    """The numbers of scores and of bins of values that `sum_over_paths` needs for a row of templates."""
    n_scores = whole_runs(n_templates)
    return n_scores, whole_runs(n_scores + 2 * cone) + RUN


def scores_of(values: NDArray, trellis: Trellis) -> NDArray:
    """track2F, shape (rows, bins - 2 cone), from any array of values of shape (rows, blocks, bins)."""
    n_templates = values.shape[2] - 2 * trellis.cone
    n_scores, n_bins = padded_width(n_templates, trellis.cone)
    padded = np.pad(values.astype(np.float32), ((0, 0), (0, 0), (0, n_bins - values.shape[2])), mode="edge")
    scores = np.empty((len(values), n_scores), np.float32)
    sum_over_paths(padded, trellis, scores)
    return scores[:, :n_templates]
