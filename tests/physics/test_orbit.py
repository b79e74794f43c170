import numpy as np
import pytest
from scipy.optimize import newton

from bwdask.physics.orbit import Orbit


@pytest.mark.parametrize(("eccentricity", "argp"), [(0, 0), (0.01, 4), (0.7, 1)])
def test_the_delay_is_keplers_and_emission_time_undoes_it(eccentricity, argp):
    orbit = Orbit(2.0, 7000.0, 1e9 + 123, eccentricity * np.cos(argp), eccentricity * np.sin(argp))
    emitted = np.linspace(0, 9000, 101)
    mean = orbit.omega * (emitted - 123) - argp
    anomaly = newton(lambda angle: angle - eccentricity * np.sin(angle) - mean, mean, tol=1e-13)
    x = np.cos(anomaly) - eccentricity
    y = np.sqrt(1 - eccentricity**2) * np.sin(anomaly)
    delay = orbit.asini * (x * np.sin(argp) + y * np.cos(argp))
    assert orbit.delay_at_emission(emitted, 1e9) == pytest.approx(delay, abs=1e-10)
    assert orbit.emission_time(emitted + delay, 1e9)[0] == pytest.approx(emitted, abs=1e-10)
