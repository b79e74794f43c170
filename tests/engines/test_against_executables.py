import numpy as np
import pytest

import bwdask
from bwdask.formats.tables import read_segments
from bwdask.job import prepare
from tests.helpers import (
    DAY,
    DEC,
    RA,
    SHARED,
    START,
    file_search,
    lal_orbit,
    lal_program,
    make_fake_data,
    needs_shared,
    template_from,
)

SIGNAL = {"freq": 100.0123, "asini": 1.803, "period": 68023.915, "tasc": 1078153690.0, "h0": 1e-24, "cosi": 0.5}
DAYS = 14


@needs_shared
def test_a_signal_in_the_o3a_duty_cycle(tmp_path, client):
    for detector in ("H1", "L1"):
        spans = read_segments(SHARED / "segments" / f"o3a_{detector}_times.dat")
        times = np.concatenate([np.arange(start, end - 239, 240) for start, end in spans])
        np.savetxt(tmp_path / detector, times[times < START + DAYS * DAY], "%d")
    make_fake_data(tmp_path / "sfts", SIGNAL, timestampsFiles=f"{tmp_path}/H1,{tmp_path}/L1")
    space = {"asini": [1.79, 1.82], "period": [68023.87, 68023.97], "tasc": [1078153576, 1078153776]}
    search = file_search(tmp_path / "sfts", space=space, bank={"max_mismatch": 0.1})
    top = bwdask.run(search, tmp_path / "out.zarr", client).isel(rank=0)

    found = {name: top[name].item() for name in ("freq", "asini", "period", "tasc", "kappa", "eta")}
    assert prepare(search).tiling.region.mismatch(template_from(SIGNAL), template_from(found)) <= 0.1
    assert abs(found["tasc"] - SIGNAL["tasc"]) < 400

    total = 0.0
    segments = bwdask.open_results(tmp_path / "out.zarr", "segments")
    for start, end in zip(segments.start.values, segments.end.values, strict=True):
        options = {"DataFiles": tmp_path / "sfts" / "*.sft", "minStartTime": int(start), "maxStartTime": int(end)}
        options |= {"Alpha": RA, "Delta": DEC, "Freq": found["freq"], "refTime": START, "outputFstat": tmp_path / "2F"}
        lal_program("lalpulsar_ComputeFstatistic_v2", **options, **lal_orbit(found))
        total += np.loadtxt(tmp_path / "2F", comments="%")[6]
    print(f"sum2F {top.sum2F.item():.1f}, against {total:.1f} from ComputeFstatistic_v2")
    assert top.sum2F.item() == pytest.approx(total, rel=0.03)
