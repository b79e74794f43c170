"""Fits the law of the noise around one frequency to its off-source templates, or finds that no law fits there."""

from typing import NamedTuple

import numpy as np

from bwdask.candidates.noise import MEDIAN_ERROR, WIDTH_ERROR, NoiseModel
from bwdask.candidates.off_source import OffSource

# The local scale or width replaces the search's own only if they differ by this many standard errors.
_SIGNIFICANCE = 3.0
# The standard error of a Gaussian's 99% quantile, over that of its mean.
_UPPER_QUANTILE_ERROR = 3.7
# The law is widened until the loudest off-source score has at least this probability.
_WIDENING_PROBABILITY = 1e-2
# No law fits if, before that widening, the loudest off-source score is less likely than this.
_MISFIT_PROBABILITY = 1e-4
# Nor does any law fit if the width before that widening is above this.
_MISFIT_WIDTH = 1.5


class LocalLaw(NamedTuple):
    """The correction to the law of Gaussian noise, as in `NoiseModel`, and whether the corrected law `fits`."""

    scale: float
    width: float
    fits: bool


def local_law(noise: NoiseModel, band: int, measured: OffSource) -> LocalLaw:
    """Fit the law to the off-source templates of a template in this band."""
    law = noise.law
    usual_scale = noise.quiet_scale if noise.disturbed[band] else float(noise.scale[band])
    if not np.isfinite(measured.scale):
        return LocalLaw(measured.loudest / float(law.score_at(1 / measured.n_templates)), 1.0, fits=False)

    is_wider = measured.width > noise.pooled_width + _SIGNIFICANCE * WIDTH_ERROR / np.sqrt(measured.n_independent)
    calibration = law.calibrate(np.array(measured.scale), measured.width, is_wider)
    width = max(calibration.width, noise.pooled_width)
    scale = float(calibration.scale)
    error_in_sigmas = np.sqrt(
        MEDIAN_ERROR**2 / measured.n_frequencies + _UPPER_QUANTILE_ERROR**2 / measured.n_independent
    )
    scale_error = law.scale_exponent * error_in_sigmas * np.sqrt(2 / law.dof)
    if abs(scale / usual_scale - 1) < _SIGNIFICANCE * scale_error:
        scale = usual_scale

    median = float(law.score_at(0.5))
    excess = measured.loudest / scale - median

    def width_for(probability: float) -> float:
        """The width at which the loudest off-source template would have this probability."""
        return excess / (float(law.score_at(probability / measured.n_templates)) - median)

    fits = width_for(_MISFIT_PROBABILITY) <= width <= _MISFIT_WIDTH
    return LocalLaw(scale, max(width, width_for(_WIDENING_PROBABILITY)), bool(fits))
