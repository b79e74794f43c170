"""Taking a found signal out of the data, so that the noise and any weaker signals beside it can be judged."""

from collections.abc import Iterable
from dataclasses import asdict, astuple
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from bwdask.data.geometry import DetectorStates
from bwdask.data.levels import sft_levels
from bwdask.data.recording import Recording
from bwdask.data.signals import add_signal
from bwdask.physics.orbit import Orbit
from bwdask.search.sections import Injection

# Above this 2F in one detector's segment, the errors of the template are fitted too. That adds 24 real unknowns, which
# take 24 from the noise's 2F. At this 2F, a mismatch of 0.1 would leave about as much of the signal behind.
_LOUD_2F = 250


class FoundSignal(NamedTuple):
    """A signal to subtract: the fields of its `Orbit`, its `fdot` (Hz/s), and its `track` (Hz) at GPS `times`."""

    orbit_fields: tuple[float, ...]
    fdot: float
    times: tuple[float, ...]
    track: tuple[float, ...]

    @classmethod
    def of(cls, template: NDArray, times: Iterable[float], track: Iterable[float]) -> Self:
        return cls(astuple(Orbit.of(template)), float(template["fdot"]), tuple(times), tuple(map(float, track)))

    @classmethod
    def from_json(cls, fields: list) -> Self:
        """Rebuild a signal from the nested lists in which a task's result is saved."""
        orbit_fields, fdot, times, track = fields
        return cls(tuple(orbit_fields), fdot, tuple(times), tuple(track))

    @property
    def orbit(self) -> Orbit:
        return Orbit(*self.orbit_fields)


def _waveforms(signal: FoundSignal, recording: Recording, states: DetectorStates, bins: range) -> list[NDArray]:
    """The SFT bins of the signal's two linear polarisations, each for h0 = 1; shapes (SFTs, bins)."""
    nearest = np.argmin(np.abs(np.array(signal.times) - recording.epoch - states.arrival.mean()))
    source = recording.source
    waveforms = []
    for psi in (0, np.pi / 4):
        polarisation = Injection.model_construct(
            **asdict(signal.orbit),
            freq=signal.track[nearest],
            fdot=signal.fdot,
            ref_time=signal.times[nearest],
            h0=1.0,
            cosi=0.0,
            psi=psi,
        )
        waveform = np.zeros((len(states), len(bins)), np.complex64)
        add_signal(waveform, bins, states, polarisation, source.tsft, source.taper, recording.epoch)
        waveforms.append(waveform)
    return waveforms


def _slow_errors(orbit: Orbit, states: DetectorStates) -> NDArray:
    """Slow functions of time that multiply a waveform in the fit; shape (functions, SFTs).

    The first is the constant 1. The others absorb small errors in frequency, fdot, the orbit and its eccentricity.
    """
    time = (states.arrival - states.arrival.mean()) / max(1.0, np.ptp(states.arrival))
    phase = orbit.omega * states.arrival
    return np.array([time**0, time, time**2, np.cos(phase), np.sin(phase), np.cos(2 * phase), np.sin(2 * phase)])


def subtract(data: NDArray, signal: FoundSignal, recording: Recording, states: DetectorStates, bins: range) -> None:
    """Fit a signal to one detector's SFTs of a segment, shape (SFTs, bins), by least squares, and subtract it."""
    levels = sft_levels(data, recording.source.taper)
    weights = np.divide(1, levels, out=np.zeros(levels.size), where=levels > 0)
    waveforms = np.array(_waveforms(signal, recording, states, bins), complex)
    # The indices p and q are polarisations, s is an SFT and b a bin. The sum over SFTs is left to `fit`, which first
    # multiplies each SFT by the slow functions i and j.
    overlaps = np.einsum("psb,qsb,s->pqs", waveforms.conj(), waveforms, weights)
    projections = np.einsum("psb,sb,s->ps", waveforms.conj(), data, weights)

    def fit(functions: NDArray) -> tuple[NDArray, float]:
        """Each polarisation's amplitude in each SFT, and the 2F that the fit gains."""
        size = 2 * len(functions)
        normal = np.einsum("pqs,is,js->piqj", overlaps, functions, functions).reshape(size, size)
        data_projections = np.einsum("ps,is->pi", projections, functions).ravel()
        coefficients = np.linalg.lstsq(normal, data_projections, rcond=1e-8)[0]
        return coefficients.reshape(2, -1) @ functions, 2 * float(np.vdot(coefficients, data_projections).real)

    functions = _slow_errors(signal.orbit, states)
    amplitudes, two_f = fit(functions[:1])
    if two_f > _LOUD_2F:
        amplitudes, _ = fit(functions)
    data -= np.einsum("ps,psb->sb", amplitudes, waveforms).astype(np.complex64)
