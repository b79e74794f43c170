"""Whether a campaign's false-alarm probability is uniform in noise, and whether a killed campaign resumes.

`python -m workflows.validation.campaigns [PART...]`. docs/validation.md has the results.
"""

import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from scipy.stats import kstest

import bwdask
from bwdask.candidates.noise import measure_noise
from bwdask.store.campaign import CampaignStore
from workflows.validation.settings import Settings, run_parts
from workflows.validation.wandering import sco_x1

_N_CAMPAIGNS = 200


def _campaign(seed: int) -> bwdask.Campaign:
    """Two searches of the same noise, which differ in their segments, their banks, their ranks and their sizes."""
    lower = sco_x1(4, (40, 40.01), 900, space={"asini": [2, 2.4]}, toplist={"size": 10})
    lower = lower.replace(data={"simulate": lower.to_dict()["data"]["simulate"] | {"seed": seed}})
    higher = lower.replace(
        space={"freq": [50, 50.02]},
        segments={"duration": "12 h"},
        bank={"max_mismatch": 0.5},
        toplist={"rank_by": "log10BSGL"},
    )
    return bwdask.Campaign({"lower": lower, "higher": higher})


def _least_false_alarm(campaign: CampaignStore) -> float:
    """What `candidates` gives as the campaign's most significant value, before it looks at the noise about that."""
    probabilities = []
    for name, share in campaign.shares.items():
        noise = measure_noise(campaign.stores[name], share)
        probabilities.append(noise.false_alarm(noise.loudest, slice(None), whole_search=True).min())
    return float(min(probabilities))


def false_alarms(settings: Settings) -> list[float]:
    probabilities = []
    for seed in range(2 if settings.quick else _N_CAMPAIGNS):
        store = settings.folder / f"campaign-{seed}"
        bwdask.run(_campaign(seed), store, settings.client)
        probabilities.append(_least_false_alarm(CampaignStore.open(store)))
        shutil.rmtree(store)
    np.savetxt(settings.folder / "false_alarms.txt", probabilities)
    below = [int(np.sum(np.array(probabilities) < level)) for level in (0.01, 0.05, 0.1, 0.5)]
    header = ["Campaigns", "Below 0.01", "0.05", "0.1", "0.5", "Kolmogorov-Smirnov p"]
    settings.table(
        "false_alarms", header, [[len(probabilities), *below, f"{kstest(probabilities, 'uniform').pvalue:.2g}"]]
    )
    return probabilities


def _run_and_kill(files: Path, store: Path, seconds: float) -> bool:
    """Kill the command that many seconds after it has listed its searches. Returns whether it was still running."""
    command = [sys.executable, "-m", "bwdask", "run", files, "--store", store, "--workers", "1"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if line.startswith("A campaign of"))
        time.sleep(seconds)
        was_running = process.poll() is None
        process.kill()
    return was_running


def kills(settings: Settings) -> bool:
    """Kill one campaign again and again, at random times, and compare its results with an undisturbed one's."""
    files = settings.folder / "files"
    stores = {name: settings.folder / name for name in ("undisturbed", "killed")}
    for folder in (files, *stores.values()):
        shutil.rmtree(folder, ignore_errors=True)
    files.mkdir()
    for name, search in _campaign(0).searches.items():
        search.replace(toplist={"band_width": 0.0005}).to_file(files / name)
    began = time.monotonic()
    bwdask.run(files, stores["undisturbed"], settings.client)
    # A new command also has to start its worker.
    duration = 3 + time.monotonic() - began

    times = np.sort(np.random.default_rng(0).uniform(0, duration, 2 if settings.quick else 12))
    n_kills = sum(_run_and_kill(files, stores["killed"], seconds) for seconds in times)
    bwdask.run(files, stores["killed"], settings.client)
    pairs = ([bwdask.open_results(store, group) for store in stores.values()] for group in (None, "bands", "peaks"))
    is_same = all(first.identical(second) for first, second in pairs)
    print(f"After {n_kills} kills, the results are {'the same to the bit' if is_same else 'DIFFERENT'}.")
    return is_same


if __name__ == "__main__":
    run_parts("campaigns", {"false_alarms": false_alarms, "kills": kills})
