"""Recover pulsars 16 and 17, the binaries among the hardware injections of O3 and O4, from open data."""

import sys
from dataclasses import dataclass, replace

import bwdask
from bwdask.formats.units import DAY, gps_time
from workflows.open_run import OpenRun, open_run, parser_of

# What the two share, in a par file's units: declination, period (d), asini (ls), and polarisation (rad).
DEC, PB, A1, PSI = "-15:38:24.9910999368", 0.9715416666666666, 2.35, 0.9424073464102065
PEPOCH = "58484.00080074074504"
# Half of each range, in Hz, ls and s. The truth is kept off its middle, where the bank has a template.
REACH = {"freq": 0.02, "asini": 0.02, "tasc": 100}
_MARGIN = 2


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
        # LAL's barycentric times are TDB less 51.184 s, as its GPS times are TT less that.
        tasc = gps_time(f"{self.t0}MJD") - self.om / 360 * PB * DAY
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


def recover(run: OpenRun, numbers: list[int], louder: float) -> bool:
    """Print what was found beside what was put in. True if each loudest survivor is its pulsar."""
    pulsars = {number: replace(PULSARS[number], h0=PULSARS[number].h0 * louder) for number in numbers}
    freqs = [pulsar.truth["freq"] for pulsar in pulsars.values()]
    # One band for both, so that the strain is fetched once.
    lines = {"H1": [(freq + 0.01, 5e-24) for freq in freqs]}
    sfts = run.fetch((min(freqs) - _MARGIN, max(freqs) + _MARGIN), [one.par for one in pulsars.values()], lines)
    recovered = []
    for number, pulsar in pulsars.items():
        store = run.folder / f"pulsar{number}.zarr"
        survivors, truth = run.survivors(pulsar.search(sfts), store), pulsar.truth
        print(f"\nPulsar {number}, h0 {pulsar.h0:.3g}: {survivors.sizes['candidate']} survivor(s)")
        offsets = {}
        for name in REACH if survivors.sizes["candidate"] else ():
            found = survivors[name][0].item()
            offsets[name] = (found - truth[name] + truth["period"] / 2) % truth["period"] - truth["period"] / 2
            print(f"{name:6}{truth[name]:20.6f}, found {offsets[name]:+.3g} from it")
        # Noise could lie anywhere in the range, which is 300 times wider than this.
        recovered.append(bool(offsets) and abs(offsets["freq"]) < 5 / truth["period"])
        loudness = f" with sum2F {survivors.sum2F[0].item():.1f}" if offsets else ""
        print(f"{'Recovered' if recovered[-1] else 'NOT recovered'}{loudness}; see {bwdask.write_report(store)}")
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
