import shutil
import struct

import lalpulsar
import numpy as np
import pytest
from scipy.stats import chi2

import bwdask
from bwdask.data.loading import load_dataset
from bwdask.data.sft_index import index_sfts
from bwdask.formats.sft import read_headers, validate, write_unchecked
from bwdask.job import prepare
from tests.helpers import (
    DAY,
    SHARED,
    SIGNAL,
    START,
    file_search,
    make_fake_data,
    needs_shared,
    simulated,
    small_search,
    tally_of,
    write_sfts,
)

BINS = range(23856, 24144)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return make_fake_data(tmp_path_factory.mktemp("sfts"), SIGNAL)


@pytest.fixture(scope="module")
def arrays(files):
    source = index_sfts(map(str, files))
    return {name: (times, source.read(name, times, BINS)) for name, times in source.times.items()}


@pytest.fixture(scope="module")
def expected(files):
    return tally_of(prepare(file_search(*files))).toplist


def test_bands_equal_those_of_lalpulsar(files, arrays):
    theirs = lalpulsar.LoadSFTs(lalpulsar.SFTdataFind(str(files[0]), None), 100.0, 100.1)
    times, data = arrays["H1"]
    assert [sft.epoch.ns() for sft in theirs.data] == times.tolist()
    np.testing.assert_array_equal([sft.data.data for sft in theirs.data], data[:, 24000 - BINS.start :][:, :24])


def test_small_files_with_awkward_names_in_a_list(tmp_path, arrays, expected):
    folder = tmp_path / "my data [O3]"
    listed = ["SFT files", "# comment", ""]
    for name, (times, data) in arrays.items():
        for first in range(0, times.size, 100):
            path = folder / f"{name[0]}-1_{name}_240SFT_O3RUN+R1+CGDSCALIBSTRAIN+WRECT-{first}-240.sft"
            listed.append(
                write_sfts(path, name, times[first : first + 100], BINS.start, data[first : first + 100]).name
            )
    (folder / "list.txt").write_text("\r\n".join(listed), encoding="utf-16")
    for sfts in (folder, folder / "list.txt"):
        np.testing.assert_array_equal(tally_of(prepare(file_search(sfts))).toplist, expected)


def test_a_band_split_over_files(tmp_path, arrays, expected):
    for name, (times, data) in arrays.items():
        for low, high in ((0, 100), (100, 150), (140, 288)):
            write_sfts(tmp_path / f"{name}-{low}.sft", name, times, BINS[low], data[:, low:high])
    np.testing.assert_array_equal(tally_of(prepare(file_search(tmp_path))).toplist, expected)
    (tmp_path / "L1-100.sft").unlink()
    with pytest.raises(bwdask.InputError, match="L1 SFTs do not cover the band"):
        prepare(file_search(tmp_path))


def test_files_matched_twice_or_copied_count_once(tmp_path, files, expected):
    search = file_search(files[0].parent / "*.sft", files[0].parent / "H-*", shutil.copy(files[1], tmp_path))
    np.testing.assert_array_equal(tally_of(prepare(search)).toplist, expected)


def test_different_data_for_one_time_is_refused(tmp_path, files, arrays):
    times, data = arrays["H1"]
    other = write_sfts(tmp_path / "other.sft", "H1", times[:3], BINS.start, 2 * data[:3])
    with pytest.raises(bwdask.InputError, match="hold different H1 SFTs"):
        prepare(file_search(*files, other))


def as_version_2(files, folder):
    """The same SFTs in a format that has no place for the window: H1's little-endian, and L1's big-endian."""
    source = index_sfts(map(str, files))
    bins = source.strips[0].bins
    for (name, times), order in zip(source.times.items(), "<>", strict=True):
        with open(folder / f"{name}.sft", "wb") as file:
            for time, row in zip(times // 10**9, source.read(name, times, bins), strict=True):
                header = (2, time, 0, 240, bins.start, len(bins), 0, name.encode(), 0, 0)
                file.write(struct.pack(f"{order}diidiiQ2sHi", *header) + row.astype(f"{order}c8").tobytes())
    return sorted(folder.glob("*.sft"))


def test_version_2_and_big_endian(tmp_path, files, expected):
    np.testing.assert_array_equal(tally_of(prepare(file_search(*as_version_2(files, tmp_path)))).toplist, expected)


@pytest.mark.parametrize(
    ("options", "window"),
    [({"SFTWindowType": "hann"}, "Hann"), ({"SFTWindowType": "tukey", "SFTWindowParam": 0.5}, 0.5)],
    ids=["hann", "tukey"],
)
def test_a_strong_window_that_the_files_do_not_record_must_be_given(tmp_path, options, window):
    recorded = make_fake_data(tmp_path / "version 3", SIGNAL, days=1, **options)
    unrecorded = file_search(*as_version_2(recorded, tmp_path))
    with pytest.raises(bwdask.InputError, match=r"H1.sft: .* Set data.window"):
        tally_of(prepare(unrecorded))
    given = unrecorded.replace(data={"window": window})
    known = file_search(*recorded)
    np.testing.assert_array_equal(tally_of(prepare(given)).toplist, tally_of(prepare(known)).toplist)
    assert given.plan().depth90 == known.plan().depth90 < 0.95 * unrecorded.plan().depth90
    with pytest.raises(bwdask.InputError, match="records a window"):
        prepare(known.replace(data={"window": "rectangular"}))


@pytest.mark.parametrize(
    ("window", "efficiency"),
    [({"SFTWindowType": "tukey", "SFTWindowParam": 0.001}, 1), ({"SFTWindowType": "hann", "SFToverlap": 120}, 1)],
    ids=["tukey", "overlapping hann"],
)
def test_windows_keep_the_noise_statistics(tmp_path, expected, window, efficiency):
    make_fake_data(tmp_path, SIGNAL, fmin=99, Band=2, **window)
    job = prepare(file_search(tmp_path, space={"freq": [100.1, 100.3]}))
    cumulative = np.cumsum(tally_of(job).histogram)
    quantiles = np.interp([0.5, 0.99], cumulative / cumulative[-1], job.statistic.histogram_edges[1:])
    np.testing.assert_allclose(quantiles, chi2(12).ppf([0.5, 0.99]), rtol=0.035)
    assert tally_of(prepare(file_search(tmp_path))).toplist["score"][0] == pytest.approx(
        efficiency * expected["score"][0], rel=0.15
    )
    assert any("overlap" in note for note in job.dataset.notes) == ("SFToverlap" in window)


def damaged(source, folder, change):
    content = bytearray(source.read_bytes())
    (folder / "damaged.sft").write_bytes(change(content) or content)
    return folder / "damaged.sft"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda content: content[:-100], "truncated"),
        (lambda content: content[:20], "truncated"),
        (lambda content: b"not an SFT at all" * 10, "version"),
        (lambda content: content.__setitem__(-40, content[-40] ^ 1), "CRC"),
    ],
    ids=["cut short", "cut in a header", "text", "one bit"],
)
def test_corrupt_files_are_refused_by_name(tmp_path, client, files, change, message):
    with pytest.raises(bwdask.InputError, match=f"damaged.sft is corrupt: .*{message}"):
        bwdask.run(file_search(damaged(files[0], tmp_path, change)), tmp_path / "out.zarr", client)


@pytest.mark.parametrize(("value", "message"), [(np.nan, "NaN"), (0, "zeros.*assume_sqrt_sn")])
def test_a_nan_or_nothing_but_zeros_is_refused_by_name(tmp_path, arrays, value, message):
    times = arrays["H1"][0]
    data = arrays["H1"][1].copy()
    path = tmp_path / "odd.sft"
    data[5:] = value
    data[:5] *= np.isnan(value)
    with open(path, "wb") as file:
        write_unchecked(file, "H1", 240, BINS.start, times, data)
    first = START + 1200 * np.isnan(value)
    with pytest.raises(bwdask.InputError, match=f"odd.sft: the H1 SFT at GPS {first} holds.*{message}"):
        tally_of(prepare(file_search(path)))


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"space": {"freq": [100.3, 100.5]}}, "they hold 99.4000 to 100.5958 Hz, but 100.0.* is wanted"),
        ({"space": {"freq": [200, 201]}}, "do not cover the band"),
        ({"space": {"asini": 30}}, r"found 240 s, but at most 19\d s"),
        ({"segments": {"start": START + 9 * DAY}}, "No segment holds"),
        ({"segments": {"duration": 10}}, "at most 20,000"),
        ({"data": {"sfts": ["nowhere/*.sft"]}}, "No SFT files match"),
        ({"data": {"assume_sqrt_sn": {"h1": 1e-23}}}, "no value for L1"),
    ],
)
def test_data_that_cannot_serve_the_search(files, tables, message):
    with pytest.raises(bwdask.InputError, match=message):
        prepare(file_search(*files).replace(**tables))


def test_thin_segments_are_dropped_and_the_rest_counted(tmp_path):
    day = np.arange(360)
    h1 = np.concatenate([day, 720 + day[:5], 1080 + day, [1440]])
    l1 = np.concatenate([day, 1440 + day])
    for name, numbers in (("H1", h1), ("L1", l1)):
        np.savetxt(tmp_path / name, START + 240 * numbers, "%d")
    stamps = {"H1": tmp_path / "H1", "L1": tmp_path / "L1"}
    data = load_dataset(small_search(data={"simulate": simulated(5, timestamps=stamps)}))
    assert [[states.detector for states in one.detector_states] for one in data.segments] == [
        ["H1", "L1"],
        ["H1"],
        ["L1"],
    ]
    assert "1 with no data, 1 with too little" in data.notes[0]
    assert "1 SFT(s)" in data.notes[1]


@needs_shared
def test_every_public_sample():
    for path in map(str, SHARED.glob("sft/*")):
        if "SFT-bad" in path or "inputsft" in path:
            with pytest.raises(bwdask.InputError, match=path.rpartition("/")[2]):
                index_sfts([path])
                validate([path])
        else:
            validate([path])
            source = index_sfts([path])
            header = next(read_headers(path))
            bins = range(header.first_bin, header.first_bin + header.n_bins)
            theirs = lalpulsar.LoadSFTs(lalpulsar.SFTdataFind(path, None), -1, -1)
            ours = source.read(header.detector, source.times[header.detector], bins)
            np.testing.assert_array_equal(ours, [sft.data.data for sft in theirs.data])
