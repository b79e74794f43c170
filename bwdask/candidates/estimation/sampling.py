"""One survivor's posterior, drawn with emcee's ensemble of walkers."""

from typing import Any

import emcee
import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from bwdask.bank.templates import TEMPLATE
from bwdask.candidates.estimation.priors import PhaseParameters
from bwdask.candidates.estimation.signals import SteadySignal, WanderingSignal
from bwdask.candidates.estimation.starting import Start, find_start
from bwdask.candidates.survivors import Survivor
from bwdask.data.drift import data_span
from bwdask.data.response import flattened_power
from bwdask.data.signals import unit_amplitudes
from bwdask.job import Job
from bwdask.physics.windows import window_efficiency
from bwdask.tasks.band_levels import band_antennas

N_DRAWS = 2000
# The sampler's settings are choices. docs/validation.md shows that its intervals hold.
_N_WALKERS = 40
_STEPS_AT_ONCE = 150
_MOST_STEPS = 1500
LEAST_EFFECTIVE_DRAWS = 400
# After the first steps, a walker whose log probability is this far below the median is stuck, and starts anew.
_STUCK = 15
# Trials are evaluated this many at a time, to bound the memory.
_TRIALS_AT_ONCE = 100
# A parameter is unconstrained if its posterior keeps this share of its prior's standard deviation.
_UNCONSTRAINED = 0.7
# psi and psi + pi / 2 differ only in the wave's initial phase, which is not estimated.
_PSI_PERIOD = np.pi / 2


class Posterior:
    """A trial is a row of the signal-to-noise ratio, cosi, psi, and then the offsets of the `PhaseParameters`."""

    def __init__(self, job: Job, start: Start) -> None:
        self.baseband = start.baseband
        self.phase = PhaseParameters.of(job, start)
        self.signal: SteadySignal | WanderingSignal = SteadySignal(start.baseband)
        if start.max_fdot:
            reference = start.ref_time - job.dataset.epoch
            self.signal = WanderingSignal(start.baseband, job.dataset.longest_span, start.max_fdot, reference)
        self.psi_centre = 0.0
        self._antenna = start.baseband.antenna.sum(axis=0)

    def h0(self, trials: NDArray) -> NDArray:
        strains = np.array(unit_amplitudes(trials[:, 1], trials[:, 2]))
        return trials[:, 0] / np.sqrt(2 * np.einsum("it,ij,jt->t", strains.conj(), self._antenna, strains).real)

    def overlaps(self, trials: NDArray) -> NDArray:
        """As the signals' likelihoods take them; shape (cells, trials)."""
        strains = self.h0(trials) * np.array(unit_amplitudes(trials[:, 1], trials[:, 2]))
        phases = (self.phase.derivatives @ trials[:, 3:].T).astype(np.float32)
        projected = (self.baseband.amplitudes @ strains.conj()).astype(np.complex64)
        return projected * (np.cos(phases) - 1j * np.sin(phases))

    def log_likelihood(self, trials: NDArray) -> NDArray:
        batches = np.split(trials, range(_TRIALS_AT_ONCE, len(trials), _TRIALS_AT_ONCE))
        return np.concatenate([self.signal.log_odds(self.overlaps(batch)) for batch in batches]) - trials[:, 0] ** 2 / 2

    def log_probability(self, trials: NDArray) -> NDArray:
        """The priors are uniform in cosi and psi, and in the log of h0, down to a signal-to-noise ratio of 1."""
        snr, cosi, psi = trials[:, :3].T
        result = self.phase.log_prior(trials[:, 3:])
        result[(snr < 1) | (np.abs(cosi) > 1) | (np.abs(psi - self.psi_centre) > _PSI_PERIOD / 2)] = -np.inf
        is_possible = np.isfinite(result)
        if is_possible.any():
            result[is_possible] += self.log_likelihood(trials[is_possible]) - np.log(snr[is_possible])
        return result

    def _information(self, power: float) -> NDArray:
        """The Fisher matrix of the phase's parameters. Each block's own phase absorbs their mean effect in it."""
        information = np.zeros((len(self.phase.names),) * 2)
        for cells in self.signal.blocks:
            shares = self.baseband.shares[cells]
            within = self.phase.derivatives[cells] - shares @ self.phase.derivatives[cells] / shares.sum()
            information += power * within.T @ (shares[:, None] * within)
        return information

    def first_walkers(self, random: np.random.Generator) -> NDArray:
        """Walkers about the starting template, at the orientations that suit it. This also sets `psi_centre`."""
        snr = np.sqrt(max(self.baseband.power, 9))
        trials = np.zeros((1000, 3 + len(self.phase.names)))
        trials[:, 0] = snr
        trials[:, 1:3] = random.uniform([-1, -_PSI_PERIOD / 2], [1, _PSI_PERIOD / 2], (len(trials), 2))
        walkers = random.choice(trials, _N_WALKERS, p=softmax(self.log_likelihood(trials)))
        walkers[:, :3] += random.normal(0, [1, 0.3 / snr, 0.3 / snr], (_N_WALKERS, 3))

        self.psi_centre = float(np.angle(np.mean(np.exp(4j * walkers[:, 2]))) / 4)
        # Bring the walkers within the priors: reflect the signal-to-noise ratio and cosi at their ends, and wrap psi.
        walkers[:, 0] = 1 + np.abs(walkers[:, 0] - 1)
        walkers[:, 1] = np.where(np.abs(walkers[:, 1]) > 1, 2 * np.sign(walkers[:, 1]) - walkers[:, 1], walkers[:, 1])
        walkers[:, 2] = self.psi_centre + np.angle(np.exp(4j * (walkers[:, 2] - self.psi_centre))) / 4
        if self.phase.names:
            walkers[:, 3:] = self.phase.scatter_about_start(self._information(snr**2), _N_WALKERS, random)
        return walkers


def _sample(posterior: Posterior, random: np.random.Generator) -> tuple[NDArray, int]:
    """`N_DRAWS` trials from the posterior, and about how many of them are independent."""
    walkers = posterior.first_walkers(random)
    moves = [(emcee.moves.DEMove(), 0.8), (emcee.moves.StretchMove(), 0.2)]
    sampler = emcee.EnsembleSampler(*walkers.shape, posterior.log_probability, moves=moves, vectorize=True)
    sampler.random_state = np.random.RandomState(random.integers(2**32)).get_state()
    # emcee takes a strong correlation, such as that of period and tasc, for walkers that lie in one plane.
    options = {"skip_initial_state_check": True}

    state = sampler.run_mcmc(walkers, _STEPS_AT_ONCE, **options)
    is_stuck = state.log_prob < np.median(state.log_prob) - _STUCK
    state.coords[is_stuck] = random.choice(state.coords[~is_stuck], is_stuck.sum(), replace=False)
    state = sampler.run_mcmc(state.coords, _STEPS_AT_ONCE, **options)
    sampler.reset()

    n_effective = 0.0
    while sampler.iteration < 2 * _STEPS_AT_ONCE or (
        n_effective < LEAST_EFFECTIVE_DRAWS and sampler.iteration < _MOST_STEPS
    ):
        state = sampler.run_mcmc(state, _STEPS_AT_ONCE, **options)
        correlation_steps = np.nan_to_num(sampler.get_autocorr_time(tol=0), nan=np.inf).max()
        n_effective = _N_WALKERS * sampler.iteration / correlation_steps
    return random.choice(sampler.get_chain(flat=True), N_DRAWS, replace=False), int(min(n_effective, N_DRAWS))


def _kept_share(job: Job, survivor: Survivor, template: NDArray) -> float:
    """The share of a signal's power that the SFTs' window and the flattening of the noise leave in the baseband."""
    share = window_efficiency(job.dataset.taper)
    if job.dataset.cleaner.space:
        band = job.tiling.band_at(float(survivor.entry["freq"]))
        share *= float(flattened_power(job.band_data(band), band_antennas(job, band), template[None])[0])
    return share


def _remark(job: Job, draws: dict[str, NDArray], free: list[str], n_effective: int) -> str:
    remarks = []
    for name in free:
        low, high = job.search.space.interval(name)
        if name != "freq" and not low <= np.median(draws[name]) <= high:
            remarks.append(f"{name} lies outside its searched range")
    if n_effective < LEAST_EFFECTIVE_DRAWS / 2:
        remarks.append("the sampler has not converged, so the errors are rough")
    return "; ".join(remarks)


def estimate_survivor(job: Job, survivor: Survivor) -> dict[str, Any]:
    """A task: a survivor's draws, and what to know of them, by the names of the store's variables."""
    # The seed is the survivor's frequency, so that an estimate repeats.
    random = np.random.default_rng(int(np.float64(survivor.entry["freq"]).view(np.int64)))
    start = find_start(job, survivor)
    posterior = Posterior(job, start)
    trials, n_effective = _sample(posterior, random)

    draws = {name: np.full(N_DRAWS, start.template[name]) for name in TEMPLATE}
    free = posterior.phase.names
    for name, unit, offsets in zip(free, posterior.phase.units, trials[:, 3:].T, strict=True):
        draws[name] += unit * offsets
    if isinstance(posterior.signal, WanderingSignal):
        batches = np.split(trials, N_DRAWS // _TRIALS_AT_ONCE)
        draws["freq"] += np.concatenate(
            [posterior.signal.draw_frequencies(posterior.overlaps(batch), random) for batch in batches]
        )
    n_orbits = np.rint((sum(data_span(job.dataset)) / 2 - start.template["tasc"]) / start.template["period"])
    draws["tasc_mid"] = draws["tasc"] + n_orbits * draws["period"]
    draws["h0"] = posterior.h0(trials) / np.sqrt(_kept_share(job, survivor, start.template))
    draws["cosi"] = trials[:, 1]
    draws["psi"] = trials[:, 2]

    # Each spread is in units of its prior's.
    spreads = dict(zip(free, trials[:, 3:].std(axis=0), strict=True))
    spreads |= {"cosi": draws["cosi"].std() * np.sqrt(3), "psi": draws["psi"].std() * np.sqrt(12) / _PSI_PERIOD}
    return draws | {
        "ref_time": start.ref_time,
        "max_fdot": start.max_fdot,
        "unconstrained": ", ".join(name for name, spread in spreads.items() if spread > _UNCONSTRAINED),
        "fixed": ", ".join(name for name in TEMPLATE if name not in (*free, "freq")),
        "n_effective": n_effective,
        "remark": _remark(job, draws, free, n_effective),
    }
