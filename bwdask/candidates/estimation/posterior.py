"""`estimate`: posterior draws for each survivor, and their summary."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bwdask.candidates.estimation.sampling import N_DRAWS, estimate_survivor
from bwdask.candidates.step import SftPaths, Step, run_step
from bwdask.candidates.survivors import current_candidates, read_survivors
from bwdask.cluster.backlog import Task
from bwdask.cluster.launch import Client, Resources
from bwdask.console import say
from bwdask.formats.arguments import UserPath
from bwdask.store.reading import StorePath
from bwdask.store.schema import declared

# The variables that have draws, in the order in which they are shown.
DRAWN = ("freq", "fdot", "asini", "period", "tasc", "tasc_mid", "kappa", "eta", "h0", "cosi", "psi")
# The variables that have one value for each survivor.
_BY_SURVIVOR = ("ref_time", "max_fdot", "unconstrained", "fixed", "n_effective", "remark")
# The summary's interval holds this share of the draws.
INTERVAL = 0.9


class Estimate(NamedTuple):
    """One parameter of one survivor: its median and interval, as text with the digits that its error warrants."""

    candidate: int
    parameter: str
    median: str
    low: str
    high: str
    note: str


def free_parameters(survivor: xr.Dataset) -> list[str]:
    """The parameters whose draws differ."""
    return [name for name in DRAWN if np.ptp(survivor[name].values)]


def _quantiles_as_text(name: str, draws: NDArray) -> list[str]:
    """The median and the ends of the interval, each down to the second digit of the interval's width."""
    median, low, high = np.quantile(draws, [0.5, (1 - INTERVAL) / 2, (1 + INTERVAL) / 2])
    last_digit = math.floor(math.log10((high - low) or 1)) - 1
    if name in ("h0", "fdot"):
        digits = max(1, math.floor(math.log10(max(abs(low), abs(high)))) - last_digit)
        return [f"{value:.{digits}e}" for value in (median, low, high)]
    return [f"{value:z.{max(0, -last_digit)}f}" for value in (median, low, high)]


def estimates(posterior: xr.Dataset) -> list[Estimate]:
    """A row for each free parameter of each survivor."""
    rows = []
    for number in range(posterior.sizes["survivor"]):
        survivor = posterior.isel(survivor=number)
        notes = dict.fromkeys(survivor["unconstrained"].item().split(", "), "not constrained by the data")
        if survivor["max_fdot"] or survivor["fdot"].any():
            notes["freq"] = f"at GPS {survivor['ref_time'].item():.0f}"
        if survivor["max_fdot"]:
            notes["freq"] += f", wandering at about {survivor['max_fdot'].item():.1g} Hz/s"
        for name in free_parameters(survivor):
            quantiles = _quantiles_as_text(name, survivor[name].values)
            rows.append(Estimate._make([survivor["candidate"].item(), name, *quantiles, notes.get(name, "")]))
    return rows


def caveats(posterior: xr.Dataset) -> list[str]:
    """For each survivor, what its errors take for granted, and anything that is amiss."""
    sentences = []
    columns = (posterior[name].values for name in ("candidate", "fixed", "remark"))
    for number, fixed, remark in zip(*columns, strict=True):
        also_fixed = f", {fixed}" if fixed else ""
        sentence = f"Candidate {number}: the sky position{also_fixed} and the calibration were held fixed."
        sentences.append(f"{sentence} Beware: {remark}." if remark else sentence)
    return sentences


def _estimate(step: Step) -> xr.Dataset:
    candidates = current_candidates(step)
    survivors = read_survivors(step.job, candidates)
    if survivors:
        step.require_sfts()
    tasks = ([Task(number, estimate_survivor, (survivor,))] for number, survivor in survivors.items())
    rows = list(step.compute(tasks, "candidates").values())
    draws = {name: np.reshape([row[name] for row in rows], (len(rows), N_DRAWS)) for name in DRAWN}
    by_survivor = {name: [row[name] for row in rows] for name in _BY_SURVIVOR}
    posterior = xr.Dataset(
        declared(("survivor", "draw"), **draws) | declared("survivor", candidate=list(survivors), **by_survivor),
        attrs={"candidate_freq": candidates["freq"].values[list(survivors)].tolist()},
    )
    posterior["h0"].attrs["long_name"] = "strain amplitude"
    posterior["max_fdot"].attrs["long_name"] = "wandering that the estimate allows for; 0 for a steady signal"
    posterior["remark"].attrs["long_name"] = "what is amiss with the estimate; empty if nothing is"
    return step.save(posterior)


def estimate(
    store: StorePath,
    client: Client | None = None,
    *,
    sfts: SftPaths | None = None,
    workers: int | None = None,
    cluster: UserPath | None = None,
) -> xr.Dataset:
    """Draw from the posterior of each surviving candidate's frequency, orbit, amplitude and orientation.

    Each survivor is taken for a signal: `follow_up` says whether it is one. The priors on the orbit are the ranges of
    the search file, or its means and sigmas.

    Parameters
    ----------
    store : path
        A store that has candidates. The result is saved in it as the group "posterior".
    client : distributed.Client, optional
        A Dask client to compute on. By default, workers are started on this machine.
    sfts : path or list of paths, optional
        Where the search's SFTs are, if they have moved.
    workers : int, optional
        The number of workers to start. By default there is one for each core.
    cluster : path, optional
        A cluster file, to compute in batch jobs.

    Returns
    -------
    xarray.Dataset
        Along `survivor` and `draw`: `freq` (Hz) at the GPS time `ref_time`, the orbit, `h0`, `cosi` and `psi` (rad,
        modulo pi / 2). `tasc` is at the search file's epoch, and `tasc_mid` in the middle of the data. Along
        `survivor`: its `candidate` number, and the names of the parameters that are `unconstrained` or `fixed`.

    Examples
    --------
    >>> posterior = bwdask.estimate("out.zarr")
    >>> posterior.h0.quantile([0.05, 0.5, 0.95], "draw").values
    """
    posterior = run_step(store, "posterior", Resources(client, cluster, workers), _estimate, sfts)
    say("\n".join(caveats(posterior)) or "No candidate survives the vetoes, so there is nothing to estimate.")
    return posterior
