"""Signals in rough noise: whether the limits hold, what survives, and what the rough noise costs in depth."""

from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

import bwdask
from bwdask.job import prepare
from bwdask.search.fields import Interval
from bwdask.tasks.injections import draw_signal
from workflows.validation.rough_noise.mixtures import (
    disturbances,
    make_search,
    no_disturbances,
    searched,
    usual_mixture,
)
from workflows.validation.settings import Settings

_N_DATA_SETS = 3
_CONFIDENCE = 0.9
_INJECTIONS = 20
# A signal is found by an entry within this distance (Hz). Signals are kept ten times that from their band's edges.
_MATCH = 1e-4
# A bump counts as near a band if it adds this share of the floor's power to it, within the signals' Doppler reach (Hz).
_NEAR_BUMP = 0.1
_DOPPLER_REACH = 0.03


def _limits(settings: Settings, search: bwdask.Search, name: str) -> xr.Dataset:
    store = searched(settings, search, name)
    if (store / "limits").exists():
        return bwdask.open_results(store, "limits")
    return bwdask.upper_limits(store, settings.client, confidence=_CONFIDENCE, injections=_INJECTIONS)


def _is_near_bump(settings: Settings, seed: int, limits: xr.Dataset) -> NDArray:
    """For each band, whether a bump is in or beside it."""
    freq = np.linspace(limits.freq_low.values - _DOPPLER_REACH, limits.freq_high.values + _DOPPLER_REACH, 30)
    is_near = np.zeros(limits.sizes["band"], bool)
    for rough in disturbances(settings, usual_mixture, seed).values():
        for bump in rough.bumps:
            power = (bump.height**2 - 1) * bump.profile((freq - bump.freq) / bump.width)
            is_near |= power.max(axis=0) > _NEAR_BUMP
    return is_near


def _search_with_signals(
    settings: Settings, search: bwdask.Search, limits: xr.Dataset, factor: float, name: str
) -> tuple[Path, NDArray]:
    """Search again with a fresh signal in each band, at `factor` times its limit. Returns the store and their freq."""
    random = np.random.default_rng(list(name.encode()))
    prepared = prepare(search).search
    signals = []
    for low, high, h0 in zip(limits.freq_low.values, limits.freq_high.values, limits.h0.values, strict=True):
        band = Interval(low + 10 * _MATCH, high - 10 * _MATCH)
        # A band with no limit gets a signal of no amplitude, which counts as missed.
        signals.append(draw_signal(prepared, random, factor * np.nan_to_num(h0), band))
    store = searched(settings, search.replace(injection=[dict(signal) for signal in signals]), name)
    return store, np.array([signal.freq for signal in signals])


def _beats_the_band(store: Path, freq: NDArray, loudest: NDArray) -> NDArray:
    """For each band, whether its signal has a template that is louder than the band was without it."""
    toplists = bwdask.open_results(store, "bands")
    is_at_signal = np.abs(toplists.freq.values - freq[:, None]) < _MATCH
    return np.any(is_at_signal & (toplists.sum2F.values > loudest[:, None]), axis=1)


def _survives(store: Path, freq: NDArray) -> tuple[NDArray, int]:
    """For each signal, whether it is a survivor; and the number of survivors that are no signal."""
    candidates = bwdask.open_results(store, "candidates")
    matches = np.abs(candidates.freq.values[candidates.veto.values == ""] - freq[:, None]) < _MATCH
    return matches.any(axis=1), int(np.sum(~matches.any(axis=0)))


def signals(settings: Settings) -> list[list]:
    """In each data set: limits by injection, then whole searches with fresh signals at 1 and 1.3 times those limits."""
    is_near = []
    outcomes = []
    n_others = 0
    for seed in range(1 if settings.quick else _N_DATA_SETS):
        search = make_search(settings, usual_mixture, seed)
        limits = _limits(settings, search, f"usual-{seed}")
        at_limit = _search_with_signals(settings, search, limits, 1.0, f"at-limit-{seed}")
        survives, others = _survives(*_search_with_signals(settings, search, limits, 1.3, f"above-limit-{seed}"))
        n_others += others
        is_near.append(_is_near_bump(settings, seed, limits))
        outcomes.append(
            [_beats_the_band(*at_limit, limits.loudest.values), survives, (limits.h0_analytic / limits.h0).values]
        )

    near_bump = np.concatenate(is_near)
    found, survived, analytic_ratios = np.hstack(outcomes)
    rows = [
        [
            name,
            chosen.sum(),
            int(found[chosen].sum()),
            int(survived[chosen].sum()),
            f"{np.nanmean(analytic_ratios[chosen]):.2f}",
        ]
        for name, chosen in (("On or beside a bump", near_bump), ("Elsewhere", ~near_bump))
        if chosen.any()
    ]
    header = ["Bands", "Number", "Found at the 90% limit", "Survive at 1.3 times it", "Analytic limit / injections'"]
    settings.table("signals", header, rows)
    print(f"{n_others} other survivor(s).")
    return rows


def depth(settings: Settings) -> None:
    """Away from the bumps: the limits by injection in rough noise, against those in the same floor alone."""
    ratios: dict[str, list[float]] = {"Rough noise, away from the bumps": [], "Gaussian noise, cleaned": []}
    for seed in range(1 if settings.quick else _N_DATA_SETS):
        rough = _limits(settings, make_search(settings, usual_mixture, seed), f"usual-{seed}")
        flat_search = make_search(settings, no_disturbances, seed)
        flat = _limits(settings, flat_search.replace(data={"clean": False}), f"flat-{seed}")
        is_away = ~_is_near_bump(settings, seed, rough)
        ratios["Rough noise, away from the bumps"] += (flat.h0 / rough.h0).values[is_away].tolist()
        if seed == 0:
            cleaned = _limits(settings, flat_search, f"flat-cleaned-{seed}")
            ratios["Gaussian noise, cleaned"] += (flat.h0 / cleaned.h0).values.tolist()
    rows = [
        [name, len(values), f"{np.mean(values):.3f} ± {np.std(values) / np.sqrt(len(values)):.3f}"]
        for name, values in ratios.items()
    ]
    settings.table("depth", ["Data", "Bands", "Depth over that in Gaussian noise, not cleaned"], rows)
