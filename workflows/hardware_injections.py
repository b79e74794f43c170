"""Recover pulsars 16 and 17, the binaries among the hardware injections of O3 and O4, from open data."""

import sys
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

import bwdask
from bwdask.formats.times import barycentric_time
from bwdask.formats.units import DAY
from bwdask.job import prepare
from workflows.open_run import OpenRun, open_run, parser_of

# What the two share, in a par file's units: declination, period (d), asini (ls), and polarisation (rad).
DEC, PB, A1, PSI = "-15:38:24.9910999368", 0.9715416666666666, 2.35, 0.9424073464102065
PEPOCH = "58484.00080074074504"
# Half of each range, in Hz, ls and s. The truth is kept off its middle, where the bank has a template.
REACH = {"freq": 0.02, "asini": 0.02, "tasc": 100}
_MARGIN = 2
# The bank's 0.1, and room for noise to move the peak.
_NEAR = 0.5


@dataclass(frozen=True)
class Pulsar:
    """As in its par file: `f0` (Hz) is the spin, `om` (deg) the argument of periapsis, and `t0` its MJD in TDB."""

    f0: float
    ra: str
    h0: float
    cosi: float
    om: float
    t0: str

    @property
    def truth(self) -> dict[str, float]:
        """In a search's terms. The ascending node comes `om` before periapsis, since the orbit is circular."""
        tasc = barycentric_time(f"{self.t0} MJD TDB") - self.om / 360 * PB * DAY
        return {"freq": 2 * self.f0, "asini": A1, "period": PB * DAY, "tasc": tasc}

    @property
    def par(self) -> str:
        source = {"RAJ": self.ra, "DECJ": DEC, "F0": self.f0, "PEPOCH": PEPOCH, "UNITS": "TDB"}
        wave = {"H0": self.h0, "COSIOTA": self.cosi, "PSI": PSI}
        orbit = {"BINARY": "BT", "PB": PB, "A1": A1, "ECC": 0, "OM": self.om, "T0": self.t0}
        return "".join(f"{key} {value}\n" for key, value in (source | wave | orbit).items())

    def search(self, sfts: object) -> bwdask.Search:
        truth = self.truth
        return bwdask.Search(
            target={"name": f"The injection at {truth['freq']} Hz", "ra": self.ra, "dec": DEC},
            data={"sfts": [sfts], "clean": True},
            segments={"duration": "1 d"},
            space=truth
            | {name: [truth[name] - 0.77 * reach, truth[name] + 1.23 * reach] for name, reach in REACH.items()},
            bank={"max_mismatch": 0.1},
        )


PULSARS = {
    16: Pulsar(117.2835, "01:19:54.99944806241771", 1.5863e-25, 0.724958, 70.73507755567093, "58484.00080074074504"),
    17: Pulsar(445.0615, "07:19:54.9990796061", 8.3937e-26, 0.719589, 122.301279117445, "58484.50080074074504"),
}


def _is_recovered(pulsar: Pulsar, search: bwdask.Search, survivors: xr.Dataset) -> bool:
    """Print the loudest survivor beside the truth, and judge it by the share of signal power lost between them."""
    if not survivors.sizes["candidate"]:
        return False
    found = {name: survivors[name][0].item() for name in pulsar.truth}
    for name in REACH:
        print(f"{name:6}{pulsar.truth[name]:20.6f}, found {found[name] - pulsar.truth[name]:+.3g} from it")
    mismatch = prepare(search).tiling.region.mismatch(
        *(np.array([*one.values(), 0, 0, 0]) for one in (pulsar.truth, found))
    )
    print(f"sum2F {survivors.sum2F[0].item():.1f}, at a metric mismatch of {mismatch:.2f} from the truth")
    return mismatch < _NEAR


def recover(run: OpenRun, numbers: list[int], louder: float) -> bool:
    """True if each pulsar is the loudest survivor of its search."""
    pulsars = {number: replace(PULSARS[number], h0=PULSARS[number].h0 * louder) for number in numbers}
    freqs = [pulsar.truth["freq"] for pulsar in pulsars.values()]
    lines = {"H1": [(freq + 0.01, 5e-24) for freq in freqs]}
    # One band for both, so that the strain is fetched once.
    sfts = run.fetch((min(freqs) - _MARGIN, max(freqs) + _MARGIN), [one.par for one in pulsars.values()], lines)
    recovered = []
    for number, pulsar in pulsars.items():
        search, store = pulsar.search(sfts), run.folder / f"pulsar{number}.zarr"
        survivors = run.survivors(search, store)
        print(f"\nPulsar {number}, h0 {pulsar.h0:.3g}: {survivors.sizes['candidate']} survivor(s)")
        recovered.append(_is_recovered(pulsar, search, survivors))
        print(f"{'Recovered' if recovered[-1] else 'NOT recovered'}: see {bwdask.write_report(store)}")
    return all(recovered)


if __name__ == "__main__":
    parser = parser_of("hardware_injections", __doc__)
    parser.add_argument("--pulsars", type=int, nargs="+", choices=PULSARS, help="default: both; 16 with --quick")
    parser.add_argument("--louder", type=float, help="the factor on h0 in a simulation (default: 1; 5 with --quick)")
    with open_run(parser) as opened:
        options = opened.options
        if options.louder and not options.simulate:
            parser.error("--louder describes a simulation: add --simulate")
        numbers = options.pulsars or ([16] if options.quick else [*PULSARS])
        found_all = recover(opened, numbers, options.louder or (5 if options.quick else 1))
    sys.exit(0 if found_all else 1)
