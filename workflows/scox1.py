"""Sco X-1, from open data and a budget to the report. The source is that of scox1_o3.toml or scox1_o4.toml."""

import tempfile
from pathlib import Path

import xarray as xr

import bwdask
from bwdask.formats.units import DAY
from workflows.open_run import OpenRun, common_parser, open_run

# The Hz of SFTs beside the search's band: for Doppler shifts up to 2 kHz, the running median, and the follow-up.
_MARGIN = 2
# Light-seconds: the simulated signal's asini, an arbitrary value within the searched range.
_SIMULATED_ASINI = 1.81
# The longest segment that a budget may buy. Longer ones lose a signal whose spin wanders.
_LONGEST = "3 d"
# GPS time starts at this MJD, and runs this many seconds behind TT.
_GPS_START_MJD = 44244
_TT_MINUS_GPS = 51.184
_PAR = """\
RAJ 16:19:55.067
DECJ -15:38:25.02
F0 {spin}
PEPOCH 58574
UNITS TDB
H0 {h0}
COSIOTA 0.5
PSI 0.3
BINARY BT
PB {period_days}
A1 {asini}
ECC 0
OM 0
T0 {tasc_mjd}
"""


def shipped_search(run_name: str) -> bwdask.Search:
    """The search file of this folder that suits an observing run, such as "O3a"."""
    name = "scox1_o4.toml" if run_name.startswith("O4") else "scox1_o3.toml"
    return bwdask.Search.from_file(Path(__file__).with_name(name))


def par_file(search: bwdask.Search, freq: float, asini: float, h0: float) -> str:
    """The text of a par file for a wave of `freq` Hz from Sco X-1, with the search's mean period and tasc."""
    space = search.to_dict()["space"]
    period_days = space["period"]["mean"] / DAY
    tasc_mjd = (space["tasc"]["mean"] + _TT_MINUS_GPS) / DAY + _GPS_START_MJD
    return _PAR.format(spin=freq / 2, h0=h0, period_days=period_days, asini=asini, tasc_mjd=tasc_mjd)


def _print_survivors(survivors: xr.Dataset) -> None:
    print(f"{survivors.sizes['candidate']} candidate(s) survive")
    for freq, asini, sum2f in zip(survivors.freq.values, survivors.asini.values, survivors.sum2F.values, strict=True):
        print(f"Survivor: {freq:.6f} Hz, asini {asini:.4f}, sum2F {sum2f:.1f}")


def _campaign(run: OpenRun, search: bwdask.Search) -> bwdask.Campaign:
    """Share the budget among bands, or else keep the file's setup. A later run reads the same search files again."""
    options = run.options
    folder = run.folder / "searches"
    if not folder.exists():
        if options.core_hours:
            searches = bwdask.optimise_bands(search, options.core_hours, options.bands, options.segment or _LONGEST)
        else:
            searches = [search.replace(segments={"duration": options.segment}) if options.segment else search]
        # Written aside, so that an interruption cannot leave a campaign with some of its bands missing.
        aside = Path(tempfile.mkdtemp(dir=run.folder))
        for part in searches:
            part.to_file(aside / "{:g}-{:g}Hz.toml".format(*part.space.freq))
        aside.rename(folder)
    else:
        print(f"The searches are those in {folder}, whatever the options. To choose others, use another --output.")
    return bwdask.Campaign.from_folder(folder)


def analyse(run: OpenRun) -> None:
    """Make the SFTs, search them, judge and measure the survivors, set upper limits, and write the report."""
    options = run.options
    low, high = options.freq
    search = shipped_search(options.run)

    # A simulation has a signal, a line in H1 that the signal sweeps over, and a line in L1 beside it.
    signal_freq = (low + high) / 2
    signal_h0 = 1.2e-24 if options.quick else 1.5e-25
    par = par_file(search, signal_freq, _SIMULATED_ASINI, signal_h0)
    lines = {"H1": [(signal_freq - 0.004, 1e-23)], "L1": [(signal_freq + 0.03, 2e-24)]}
    sfts = run.fetch((low - _MARGIN, high + _MARGIN), [par], lines)

    search = search.replace(data={"simulate": None, "sfts": [sfts], "clean": True}, space={"freq": [low, high]})
    campaign = _campaign(run, search)
    print(campaign.plan())
    store = run.folder / "results"
    survivors = run.survivors(campaign, store)
    bwdask.estimate(store, **run.resources)
    bwdask.upper_limits(store, injections=40 if options.quick else 200, every=options.every, **run.resources)
    if options.simulate:
        print(f"Put in: {signal_freq:.6f} Hz, asini {_SIMULATED_ASINI}")
    _print_survivors(survivors)
    print(f"The report is {bwdask.write_report(store, figures=run.folder / 'paper')}")


if __name__ == "__main__":
    parser = common_parser("scox1", __doc__)
    parser.add_argument("--freq", type=float, nargs=2, default=(100.0, 100.1), metavar=("LOW", "HIGH"), help="Hz")
    parser.add_argument("--core-hours", type=float, help="the budget (default: the setup of the search file)")
    parser.add_argument("--bands", type=float, default=25, help="with a budget: the Hz that share one setup")
    parser.add_argument(
        "--segment", help='a segment\'s length, such as "1 d"; with a budget, the longest (default: 3 d)'
    )
    parser.add_argument("--every", type=int, default=1, help="set limits by injection only in every k-th band")
    with open_run(parser) as run:
        analyse(run)
