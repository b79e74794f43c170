"""Sco X-1, from open data to the report. The search is that of scox1_o3.toml or scox1_o4.toml, in a band of it."""

from pathlib import Path

import bwdask
from bwdask.formats.units import DAY
from workflows.open_run import OpenRun, open_run, parser_of

# Hz beside the search's band: for Doppler shifts up to 2 kHz, the running median, and the follow-up.
_MARGIN = 2
_ASINI = 1.81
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
PB {days}
A1 {asini}
ECC 0
OM 0
T0 {node}
"""


def analyse(run: OpenRun) -> None:
    options, (low, high) = run.options, run.options.freq
    search = bwdask.Search.from_file(
        Path(__file__).with_name(f"scox1_o{4 if options.run.startswith('O4') else 3}.toml")
    )
    # A simulation has a signal, a line in H1 that it sweeps over, and a line in L1 beside it.
    freq, orbit = (low + high) / 2, search.to_dict()["space"]
    node, days = (orbit["tasc"]["mean"] + 51.184) / DAY + 44244, orbit["period"]["mean"] / DAY
    par = _PAR.format(spin=freq / 2, h0=1.2e-24 if options.quick else 1.5e-25, days=days, asini=_ASINI, node=node)
    lines = {"H1": [(freq - 0.004, 1e-23)], "L1": [(freq + 0.03, 2e-24)]}
    sfts = run.fetch((low - _MARGIN, high + _MARGIN), [par], lines)

    search = search.replace(data={"simulate": None, "sfts": [sfts], "clean": True}, space={"freq": [low, high]})
    if options.segment:
        search = search.replace(segments={"duration": options.segment})
    print(search.plan())
    store = run.folder / "search.zarr"
    survivors = run.survivors(search, store)
    bwdask.upper_limits(store, injections=40 if options.quick else 200, **run.resources)
    if options.simulate:
        print(f"Put in: {freq:.6f} Hz, asini {_ASINI}")
    print(f"{survivors.sizes['candidate']} candidate(s) survive")
    for number in range(survivors.sizes["candidate"]):
        one = survivors.isel(candidate=number)
        print(f"Survivor: {one.freq.item():.6f} Hz, asini {one.asini.item():.4f}, sum2F {one.sum2F.item():.1f}")
    print(f"The report is {bwdask.write_report(store)}")


if __name__ == "__main__":
    parser = parser_of("scox1", __doc__)
    parser.add_argument("--freq", type=float, nargs=2, default=(100.0, 100.1), metavar=("LOW", "HIGH"), help="Hz")
    parser.add_argument("--segment", help='the length of a coherent segment, such as "1 d" (default: the file\'s)')
    with open_run(parser) as opened:
        analyse(opened)
