"""Each detector's noise level, and the warning for a level that no detector has, wherever it comes in."""

import numpy as np
import pytest

import bwdask
from bwdask.data.loading import load_dataset
from bwdask.data.noise_check import detector_levels, noise_warnings
from tests.helpers import SIGNAL, START, file_search, make_fake_data, simulated, small_search, write_sfts


def warnings_of(search):
    return noise_warnings(search, load_dataset(search))


def noisy_files(folder, levels, first_bin=23856):
    """Six hours of Gaussian noise. `levels` has one level, or one for each bin, in 1/sqrt(Hz)."""
    noise = np.random.default_rng(0).standard_normal((90, 2 * max(288, np.size(levels)))).view(complex)
    times = (START + 240 * np.arange(90)) * 10**9
    write_sfts(folder / "H1.sft", "H1", times, first_bin, (noise * levels * np.sqrt(240) / 2).astype(np.complex64))
    return folder


def test_levels_are_those_that_lal_made_or_the_search_assumes(tmp_path):
    make_fake_data(tmp_path, SIGNAL, days=1, noise="1e-23,1e-22")
    search = file_search(tmp_path)
    dataset = load_dataset(search)
    assert detector_levels(search, dataset) == pytest.approx({"H1": 1e-23, "L1": 1e-22}, rel=0.05, abs=0)
    assert noise_warnings(search, dataset) == []
    assert detector_levels(file_search(tmp_path, assume=2e-23), dataset) == {"H1": 2e-23, "L1": 2e-23}


@pytest.mark.parametrize(("scale", "cause"), [(5.9e20, "PyCBC"), (4000, "displacement"), (1e-6, "far below")])
def test_scaled_sfts_get_a_warning(tmp_path, scale, cause):
    (warning,) = warnings_of(file_search(noisy_files(tmp_path, 1e-23 * scale)))
    assert warning.startswith("The H1 SFTs") and cause in warning


def test_a_real_detector_may_be_loud_at_low_frequencies(tmp_path):
    assert warnings_of(file_search(noisy_files(tmp_path, 1e-19, 4656), space={"freq": [20, 20.01]})) == []


@pytest.mark.parametrize(
    ("sqrt_sn", "assumed", "key"),
    [(1.0, None, "simulate.sqrt_sn"), (1e-30, None, "simulate.sqrt_sn"), (0, 1.0, "assume_sqrt_sn")],
)
def test_a_level_in_the_search_file_gets_one_warning(sqrt_sn, assumed, key):
    search = small_search(data={"simulate": simulated(1, sqrt_sn=sqrt_sn), "assume_sqrt_sn": assumed})
    (warning,) = warnings_of(search)
    assert warning.startswith(f"data.{key}: ")


def test_plan_run_and_limits_each_show_the_warning(tmp_path, client, capsys):
    search = file_search(noisy_files(tmp_path, 1e-23 * 5.9e20), space={"asini": 1.8, "tasc": START})
    assert any("PyCBC" in warning for warning in search.plan().warnings)
    bwdask.run(search, tmp_path / "out.zarr", client)
    assert "PyCBC" in capsys.readouterr().err
    bwdask.upper_limits(tmp_path / "out.zarr", client, injections=0)
    assert "PyCBC" in capsys.readouterr().err
