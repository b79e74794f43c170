"""Whether each kind of upper limit holds, for fresh signals from lalsuite that have its orientation.

`python -m workflows.validation.oriented_limits`. docs/validation.md has the results.
"""

import tempfile
from pathlib import Path

import numpy as np

import bwdask
from bwdask.job import Job, prepare
from bwdask.tasks.injections import draw_signal, loudest_near
from workflows.simulation.artefacts import DAY, locked_times
from workflows.simulation.makefakedata import make_fake_data
from workflows.validation.settings import Settings, run_parts

_START = 1368975618
_TSFT = 900
_TARGET = {"ra": 4.27569792950277, "dec": -0.27297444011146, "inclination": {"mean": "44 deg", "sigma": "6 deg"}}
_CONFIDENCE = 0.9
_N_FRESH = 120


def _write_sfts(folder: Path, timestamps: str, signal: dict[str, float]) -> None:
    """The same noise every time, in two unequal detectors with gaps."""
    noise = {"IFOs": "H1,L1", "sqrtSX": "1e-23,1.5e-23", "randSeed": 1, "timestampsFiles": timestamps}
    make_fake_data(folder, _TARGET, signal, Tsft=_TSFT, fmin=39.85, Band=0.35, **noise)


def _fresh_cosi(name: str, random: np.random.Generator) -> float:
    if name == "h0_inclined":
        return float(np.cos(np.radians(random.normal(44, 6))))
    return float(random.choice([-1, 1]) if name == "h0_circular" else random.uniform(-1, 1))


def _is_found(job: Job, timestamps: str, name: str, h0: float, trial: int, loudest: float) -> bool:
    """Whether a fresh signal gives a template that is louder than the band was without it."""
    random = np.random.default_rng([trial, len(name)])
    signal = draw_signal(job.search, random, h0).model_copy(update={"cosi": _fresh_cosi(name, random)})
    with tempfile.TemporaryDirectory() as folder:
        _write_sfts(Path(folder), timestamps, dict(signal))
        with_signal = prepare(job.search.replace(data={"sfts": [folder]}))
        entry = loudest_near(with_signal, with_signal.band_data(0), signal, 0.6, with_signal.statistic)
    return bool(entry["score"] > loudest)


def orientations(settings: Settings) -> list[list]:
    paths = [settings.folder.absolute() / f"{detector}.timestamps" for detector in ("H1", "L1")]
    for number, path in enumerate(paths):
        path.write_text(
            "".join(f"{t} 0\n" for t in locked_times(_START, 8 * DAY, _TSFT, np.random.default_rng(number)))
        )
    timestamps = ",".join(map(str, paths))
    orbit = {"asini": 2.0, "period": 68023.91, "tasc": _START}
    sfts = settings.folder / "noise"
    _write_sfts(sfts, timestamps, orbit | {"freq": 40, "h0": 0, "cosi": 0, "psi": 0, "phi0": 0})
    search = bwdask.Search(
        target=_TARGET,
        data={"sfts": [sfts]},
        segments={"duration": "1 d"},
        space=orbit | {"freq": [40, 40.05], "asini": [1.9, 2.1], "tasc": [_START - 100, _START + 100]},
        bank={"max_mismatch": 0.2},
    )
    store = settings.folder / "noise.zarr"
    bwdask.run(search, store, settings.client)
    injections = 20 if settings.quick else 400
    limits = bwdask.upper_limits(store, settings.client, confidence=_CONFIDENCE, injections=injections).isel(band=0)

    rows = []
    trials = range(2 if settings.quick else _N_FRESH)
    for name in ("h0", "h0_inclined", "h0_circular"):
        h0 = limits[name].item()
        cases = [(timestamps, name, h0, trial, limits["loudest"].item()) for trial in trials]
        n_found = sum(settings.compute(_is_found, prepare(search), cases))
        values = [f"{limits[name + kind].item():.3g}" for kind in ("", "_error", "_analytic")]
        rows.append([name, *values, f"{n_found} of {len(trials)}"])
    settings.table(
        "orientations", ["90% limit", "From injections", "Its error", "Analytic", "Fresh signals found"], rows
    )
    return rows


if __name__ == "__main__":
    run_parts("oriented_limits", {"orientations": orientations})
