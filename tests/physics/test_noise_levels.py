import lalsimulation
import numpy as np
import pytest

from bwdask.physics.noise_levels import implausible_noise


@pytest.mark.parametrize("detector", ["TAMA", "GEO", "iLIGOSRD", "Virgo", "KAGRA", "aLIGOZeroDetHighPower"])
def test_real_detectors_pass(detector):
    psd = getattr(lalsimulation, f"SimNoisePSD{detector}")
    for freq in np.geomspace(10, 5000, 40):
        assert implausible_noise(psd(freq) ** 0.5, freq) is None


@pytest.mark.parametrize("freq", [None, 99.0, 1000.0])
@pytest.mark.parametrize(
    ("level", "cause"),
    [(4e-24 * 4000, "displacement"), (4e-24 * 5.9e20, "PyCBC"), (0.02, "whitened"), (1.6e-47, "PSD")],
)
def test_likely_cause_is_named(level, cause, freq):
    assert cause in implausible_noise(level, freq)


def test_no_noise_is_not_remarked_on():
    assert implausible_noise(0.0) is None
