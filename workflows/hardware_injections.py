"""Recover pulsars 16 and 17, the binaries among the hardware injections of O3 and O4, from open data."""

import sys
from dataclasses import dataclass, replace
from pathlib import Path

import xarray as xr

import bwdask
from bwdask.bank.templates import make_templates
from bwdask.formats.times import barycentric_time
from bwdask.formats.units import DAY
from bwdask.job import prepare
from workflows.open_run import OpenRun, common_parser, open_run

# What the two pulsars' published par files share, under the par files' keys and in their units.
DECJ = "-15:38:24.9910999368"
PB = 0.9715416666666666  # the orbital period, in days
A1 = 2.35  # asini, in light-seconds
PSI = 0.9424073464102065  # the polarisation angle, in radians
PEPOCH = "58484.00080074074504"

# Half the width of each searched range, in Hz, light-seconds and seconds. These are choices, not tuned.
HALF_WIDTHS = {"freq": 0.02, "asini": 0.02, "tasc": 100}
# The Hz of SFTs beside the pulsars' frequencies, for Doppler shifts, the running median and the follow-up.
_MARGIN = 2
# A survivor within this metric mismatch is the pulsar. It is the bank's 0.1, plus room for noise to move the peak.
_MAX_MISMATCH = 0.5


@dataclass(frozen=True)
class Pulsar:
    """The values in which the two par files differ."""

    f0: float  # the spin frequency, in Hz
    ra: str
    h0: float
    cosi: float
    om: float  # the argument of periapsis, in degrees
    t0: str  # the time of periapsis, as an MJD in TDB

    @property
    def truth(self) -> dict[str, float]:
        """The pulsar's parameters, as a search names them."""
        periapsis = barycentric_time(f"{self.t0} MJD TDB")
        # The orbit is circular, so the star passes the ascending node the angle `om` before periapsis.
        tasc = periapsis - self.om / 360 * PB * DAY
        return {"freq": 2 * self.f0, "asini": A1, "period": PB * DAY, "tasc": tasc}

    @property
    def par(self) -> str:
        """The text of the pulsar's par file."""
        source = {"RAJ": self.ra, "DECJ": DECJ, "F0": self.f0, "PEPOCH": PEPOCH, "UNITS": "TDB"}
        wave = {"H0": self.h0, "COSIOTA": self.cosi, "PSI": PSI}
        orbit = {"BINARY": "BT", "PB": PB, "A1": A1, "ECC": 0, "OM": self.om, "T0": self.t0}
        return "".join(f"{key} {value}\n" for key, value in (source | wave | orbit).items())

    def search(self, sfts: Path) -> bwdask.Search:
        """A search of a small box about the pulsar, in the folder `sfts`."""
        truth = self.truth
        # The box is off centre, because the bank has a template at its middle, which would make this too easy.
        ranges = {name: [truth[name] - 0.77 * half, truth[name] + 1.23 * half] for name, half in HALF_WIDTHS.items()}
        return bwdask.Search(
            target={"name": f"The injection at {truth['freq']} Hz", "ra": self.ra, "dec": DECJ},
            data={"sfts": [sfts], "clean": True},
            segments={"duration": "1 d"},
            space=truth | ranges,
            bank={"max_mismatch": 0.1},
        )


PULSARS = {
    16: Pulsar(117.2835, "01:19:54.99944806241771", 1.5863e-25, 0.724958, 70.73507755567093, "58484.00080074074504"),
    17: Pulsar(445.0615, "07:19:54.9990796061", 8.3937e-26, 0.719589, 122.301279117445, "58484.50080074074504"),
}


def _is_recovered(pulsar: Pulsar, search: bwdask.Search, survivors: xr.Dataset) -> bool:
    """Print the loudest survivor beside the truth, and judge it by the metric mismatch between them."""
    if not survivors.sizes["candidate"]:
        return False
    loudest = survivors.isel(candidate=0)
    truth = pulsar.truth
    found = {name: loudest[name].item() for name in truth}
    for name in HALF_WIDTHS:
        print(f"{name:6}{truth[name]:20.6f}, found {found[name] - truth[name]:+.3g} from it")
    region = prepare(search).tiling.region
    mismatch = region.mismatch(make_templates(**truth), make_templates(**found))
    print(f"sum2F {loudest.sum2F.item():.1f}, at a metric mismatch of {mismatch:.2f} from the truth")
    return mismatch < _MAX_MISMATCH


def recover(run: OpenRun, numbers: list[int], louder: float) -> bool:
    """Search for the pulsars with these `numbers`. Returns whether each is the loudest survivor of its search.

    A simulation has the pulsars at `louder` times their real amplitudes, and a line in H1 beside each.
    """
    pulsars = {number: replace(PULSARS[number], h0=PULSARS[number].h0 * louder) for number in numbers}
    freqs = [pulsar.truth["freq"] for pulsar in pulsars.values()]
    pars = [pulsar.par for pulsar in pulsars.values()]
    lines = {"H1": [(freq + 0.01, 5e-24) for freq in freqs]}
    # One band serves both pulsars, so that the strain is fetched only once.
    sfts = run.fetch((min(freqs) - _MARGIN, max(freqs) + _MARGIN), pars, lines)

    outcomes = []
    for number, pulsar in pulsars.items():
        search = pulsar.search(sfts)
        store = run.folder / f"pulsar{number}.zarr"
        survivors = run.survivors(search, store)
        print(f"\nPulsar {number}, h0 {pulsar.h0:.3g}: {survivors.sizes['candidate']} survivor(s)")
        is_recovered = _is_recovered(pulsar, search, survivors)
        print(f"{'Recovered' if is_recovered else 'NOT recovered'}: see {bwdask.write_report(store)}")
        outcomes.append(is_recovered)
    return all(outcomes)


def main() -> None:
    parser = common_parser("hardware_injections", __doc__)
    parser.add_argument("--pulsars", type=int, nargs="+", choices=PULSARS, help="default: both; 16 with --quick")
    parser.add_argument("--louder", type=float, help="the factor on h0 in a simulation (default: 1; 5 with --quick)")
    with open_run(parser) as run:
        options = run.options
        if options.louder and not options.simulate:
            parser.error("--louder describes a simulation: add --simulate")
        numbers = options.pulsars or ([16] if options.quick else list(PULSARS))
        louder = options.louder or (5 if options.quick else 1)
        found_all = recover(run, numbers, louder)
    sys.exit(0 if found_all else 1)


if __name__ == "__main__":
    main()
