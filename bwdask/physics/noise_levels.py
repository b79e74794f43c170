"""Whether a noise level could be that of a ground-based detector's strain."""

# 1/sqrt(Hz). A round number, well below the floors of about 2e-25 that are planned for the next detectors.
LOWEST_NOISE = 1e-26
# 1/sqrt(Hz), from `_KNEE` up. It lies above the design curves of TAMA, GEO and initial LIGO in LALSimulation (at most
# 3e-21 up to 5 kHz), and below Advanced LIGO's displacement noise in metres (1e-20 or more).
_HIGHEST_NOISE = 5e-21
# Hz. Below this frequency the ceiling rises as a power law, which clears the same curves down to 10 Hz (4e-14).
_KNEE = 100.0
_SEISMIC_SLOPE = 7
# Hz. The ceiling stops rising here, which keeps it finite.
_LOWEST_FREQUENCY = 0.01


def implausible_noise(level: float, freq: float | None = None) -> str | None:
    """Say why no ground-based detector has this noise level, or return None if a detector could have it.

    Parameters
    ----------
    level
        An amplitude spectral density in 1/sqrt(Hz). A level of 0 means data without noise, and is not remarked on.
    freq
        The frequency (Hz) at which the level holds. Without it, the level is judged as if it held at 100 Hz or more,
        so pass it for lower frequencies, where real detectors are far noisier.

    Returns
    -------
    str or None
        Sentences that give the level and name the likely causes.
    """
    highest = _HIGHEST_NOISE
    if freq is not None and 0 < freq < _KNEE:
        highest *= (_KNEE / max(freq, _LOWEST_FREQUENCY)) ** _SEISMIC_SLOPE
    if 0 < level < LOWEST_NOISE:
        return (
            f"A noise level of {level:.2g} /sqrt(Hz) is far below that of any ground-based detector. Check that it "
            "is an amplitude spectral density of strain, and not a PSD (its square), or scaled by some factor."
        )
    if level > highest:
        where = f"from {_KNEE:g} Hz up" if freq is None else f"at {freq:.4g} Hz"
        return (
            f"A noise level of {level:.2g} /sqrt(Hz) is far above that of any ground-based detector {where}. Check "
            "that it is of strain, and not of displacement in metres, of strain times PyCBC's dynamic-range factor "
            "of 5.9e20, or of whitened data."
        )
    return None
