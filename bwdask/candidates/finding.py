"""From the bands' toplists to a short list of candidates, each with its vetoes."""

import json
from collections.abc import Sequence
from functools import partial
from os import PathLike

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bwdask.candidates.evaluation import describe, evaluate_all
from bwdask.candidates.hiding import hidden_ranges, hiding_remark
from bwdask.candidates.known_lines import KnownLines, read_lines
from bwdask.candidates.noise import NoiseModel, measure_noise
from bwdask.candidates.seams import mend_seams
from bwdask.candidates.sifting import Sifted, sift
from bwdask.candidates.significance import ForeignSignal
from bwdask.candidates.slices import slices_through
from bwdask.candidates.step import CampaignStep, SftPaths, Step, run_step
from bwdask.cluster.launch import Client, Resources
from bwdask.console import say, warn
from bwdask.errors import InputError
from bwdask.formats.arguments import Probability, UserFiles, UserPath
from bwdask.formats.tables import Line
from bwdask.store.reading import StorePath, group_attrs, has_group, read_group
from bwdask.store.schema import declared

FALSE_ALARM = 0.05
# This many candidates get slices, and a section of their own in the report.
LEADING = 5


def survivors_first(candidates: xr.Dataset) -> NDArray:
    """The numbers of the survivors, and then of the vetoed candidates."""
    return np.argsort(candidates["veto"].values != "", kind="stable")


def stored_known_lines(step: Step) -> list[Line]:
    """The known lines that were applied to the stored candidates."""
    if not has_group(step.path, "candidates"):
        return []
    attrs = group_attrs(step.path, "candidates")
    if "known_lines" in attrs:
        return [Line(*line) for line in attrs["known_lines"]]
    # The first release kept only the names of the files.
    return read_lines(step.job, attrs["line_files"])


def stored_threshold(step: Step) -> float:
    """The false-alarm probability with which `find_candidates` last ran, or its default."""
    return group_attrs(step.path, "candidates")["false_alarm"] if has_group(step.path, "candidates") else FALSE_ALARM


def stored_foreign_signals(step: Step) -> list[ForeignSignal]:
    """The signals of the campaign's other searches with which `find_candidates` last ran."""
    return ForeignSignal.all_in(group_attrs(step.path, "candidates")) if has_group(step.path, "candidates") else []


def _add_significance(candidates: xr.Dataset, noise: NoiseModel, sifted: Sifted) -> None:
    """Add the comparison with the local noise to the table. An artefact has none, and keeps its band's figures."""
    n_candidates = sifted.centres.size
    candidates.update(
        declared(
            "candidate",
            noise_scale=noise.scale[candidates["band"].values],
            residual_score=sifted.outliers.entries["score"][sifted.centres],
            off_source_loudest=np.full(n_candidates, np.nan),
            off_source_templates=np.zeros(n_candidates),
        )
    )
    for number, index in enumerate(sifted.centres.tolist()):
        judged = sifted.significance.get(index)
        if judged:
            candidates["false_alarm"][number] = judged.false_alarm
            candidates["band_false_alarm"][number] = judged.band_false_alarm
            candidates["noise_scale"][number] = judged.scale
            candidates["residual_score"][number] = judged.score
            candidates["off_source_loudest"][number] = judged.off_source.loudest
            candidates["off_source_templates"][number] = judged.off_source.n_templates


def _least_false_alarm(noise: NoiseModel, sifted: Sifted) -> float:
    """The false-alarm probability, in the whole search, of the most significant template that is no artefact."""
    has_no_outlier = noise.n_templates > 0
    has_no_outlier[sifted.outliers.bands] = False
    quiet_bands = np.flatnonzero(has_no_outlier)
    of_quiet_bands = noise.false_alarm(noise.loudest[quiet_bands], quiet_bands, whole_search=True)
    return float(min([1.0, *of_quiet_bands, *(judged.false_alarm for judged in sifted.significance.values())]))


def outcome(candidates: xr.Dataset) -> str:
    """What a table of candidates amounts to, in a sentence or two."""
    n_survivors = int(np.count_nonzero(candidates["veto"].values == ""))
    n_vetoed = candidates.sizes["candidate"] - n_survivors
    if n_survivors or n_vetoed:
        sentences = [f"{n_survivors or 'No'} candidate(s) survive, and {n_vetoed or 'none'} are vetoed."]
    else:
        sentences = ["There is no candidate."]
    least = candidates.attrs.get("least_false_alarm", 0)
    if least > candidates.attrs["false_alarm"]:
        sentences.append(
            f"Noise would match the loudest outlier that passes the vetoes with a probability of {least:.2g}."
        )
    width = sum(high - low for low, high in candidates.attrs.get("unreliable", []))
    if width:
        sentences.append(f"No law fits the noise in {width:.3g} Hz, where nothing can be called significant.")
    return " ".join(sentences)


def _line_attrs(line_files: list, known_lines: list[Line]) -> dict[str, list]:
    return {"line_files": [str(path) for path in line_files], "known_lines": [list(line) for line in known_lines]}


def _with_other_lines(step: Step, line_files: list) -> xr.Dataset:
    """The stored candidates, with the veto by known lines made again. That is the only veto which needs no data."""
    job = step.job
    candidates = read_group(step.path, "candidates")
    known_lines = read_lines(job, line_files)
    old_veto = KnownLines(stored_known_lines(step), job)
    new_veto = KnownLines(known_lines, job)
    for number, entry in enumerate(job.statistic.from_stored(lambda name: candidates[name].values)):
        others = candidates["veto"].values[number].removeprefix(old_veto(entry) or "").removeprefix("; ")
        candidates["veto"].values[number] = "; ".join(filter(None, [new_veto(entry), others]))
    candidates.attrs |= _line_attrs(line_files, known_lines)
    candidates.attrs["hidden"] = hiding_remark(read_group(step.path, "hidden"), candidates, job.search.data.clean)
    return step.save(candidates)


def _has_same_outliers(step: Step, false_alarm: float) -> bool:
    """Whether the stored candidates come from the outliers that would be taken now."""
    if not has_group(step.path, "candidates"):
        return False
    stored = group_attrs(step.path, "candidates")
    wanted = (false_alarm, step.campaign_share, group_attrs(step.path)["n_tiles_done"])
    return (stored["false_alarm"], stored.get("campaign_share", 1.0), stored["n_tiles_done"]) == wanted


def _find(step: Step, line_files: list, false_alarm: float, foreign: Sequence[ForeignSignal] = ()) -> xr.Dataset:
    if not step.has_sfts and _has_same_outliers(step, false_alarm):
        return _with_other_lines(step, line_files)
    if not step.has_sfts and stored_threshold(step) != false_alarm and has_group(step.path, "candidates"):
        step.require_sfts(f"Without them, keep the stored threshold: --false-alarm {stored_threshold(step):g}.")
    job = step.job
    noise = measure_noise(step.path, step.campaign_share)
    known_lines = read_lines(job, line_files)
    sifted = sift(step, noise, false_alarm, known_lines, foreign)
    entries = sifted.outliers.entries[sifted.centres]
    bands = sifted.outliers.bands[sifted.centres]

    candidates = describe("candidate", job, noise, bands, entries, evaluate_all(step, bands, entries))
    members = np.bincount(sifted.owners[sifted.owners >= 0], minlength=len(entries))
    candidates.update(declared("candidate", members=members, disturbed=noise.disturbed[bands], veto=sifted.vetoes))
    _add_significance(candidates, noise, sifted)
    leading = survivors_first(candidates)[:LEADING]
    slices = slices_through(step, entries[leading], bands[leading])
    candidates.update(slices)

    hidden = hidden_ranges(job, sifted)
    remark = hiding_remark(hidden, candidates, job.search.data.clean)
    candidates.attrs |= {
        "false_alarm": false_alarm,
        "campaign_share": step.campaign_share,
        "foreign_signals": json.dumps(foreign),
        "hidden": remark,
        "unreliable": [list(frequencies) for frequencies in sifted.unreliable],
        "least_false_alarm": _least_false_alarm(noise, sifted),
        "leading": leading.tolist(),
        **_line_attrs(line_files, known_lines),
        **slices.attrs,
    }
    step.save(noise.as_dataset(), "noise")
    step.save(hidden, "hidden")
    if remark:
        warn(remark)
    return step.save(candidates)


def find_candidates(
    store: StorePath,
    client: Client | None = None,
    *,
    lines: UserFiles = (),
    false_alarm: Probability = FALSE_ALARM,
    sfts: SftPaths | None = None,
    workers: int | None = None,
    cluster: UserPath | None = None,
) -> xr.Dataset:
    """Gather a search's outliers into candidates, and apply the vetoes.

    Parameters
    ----------
    store : path
        The store of a search or a campaign. The result is saved in it as the groups "candidates", "noise" and "hidden".
    client : distributed.Client, optional
        A Dask client to compute on. By default, workers are started on this machine.
    lines : path or list of paths, optional
        Lists of known lines. A candidate whose Doppler band touches one is vetoed. If the store has its candidates
        already, other lists can be applied without the SFTs.
    false_alarm : float
        A template is an outlier if noise would match it, anywhere in the search or the campaign, with
        a lower probability than this.
    sfts : path or list of paths, optional
        Where the search's SFTs are, if they have moved.
    workers : int, optional
        The number of workers to start. By default there is one for each core.
    cluster : path, optional
        A cluster file, to compute in batch jobs.

    Returns
    -------
    xarray.Dataset
        Along `candidate`, loudest first: the parameters, the statistics and `false_alarm`. A vetoed candidate stays
        in the table, with the reason in `veto`. Each variable states its meaning and units in its attributes.

    Examples
    --------
    >>> candidates = bwdask.find_candidates("out.zarr", false_alarm=0.01)
    >>> survivors = candidates.isel(candidate=candidates.veto == "")
    """
    if not 0 < false_alarm < 1:
        raise InputError(f"Found false_alarm = {false_alarm}, but a probability above 0 and below 1 is wanted.")
    line_files = [lines] if isinstance(lines, str | PathLike) else list(lines)
    find = partial(_find, line_files=line_files, false_alarm=false_alarm)

    def keep_each_signal_once(whole: CampaignStep) -> None:
        mend_seams(whole.campaign, lambda name, foreign: whole.work_on(name, partial(find, foreign=foreign)))

    candidates = run_step(store, "candidates", Resources(client, cluster, workers), find, sfts, keep_each_signal_once)
    say(outcome(candidates))
    return candidates
