import csv
import gzip
import inspect
import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from gwpy.segments import DataQualityDict, DataQualityFlag
from lalpulsar.lineFileParser import LineFileParser

from bwdask import InputError
from bwdask.formats.tables import read_asd, read_line_list, read_segments, read_timestamps
from tests.helpers import SHARED, lal_program, needs_shared

CLEAN = "1238166018 1238170549\n1238170954 1238172929\n"
SPANS = [[1238166018, 1238170549], [1238170954, 1238172929]]


@pytest.fixture
def file(tmp_path):
    def write(content):
        (tmp_path / "table.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "table.txt"

    return write


FORMS = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "comments": "# one\n% two\n\n" + CLEAN.replace("\n", " # three\n,,\n"),
    "title": "O3 segments, 2019\nstart end\n" + CLEAN,
    "fenced": f"```\n{CLEAN}```\n",
    "tabs": CLEAN.replace(" ", "\t"),
    "commas": '"start","end"\n' + CLEAN.replace(" ", ", "),
    "semicolons": CLEAN.replace(" ", ";"),
    "decimal commas": CLEAN.replace(" ", ",0;").replace("\n", ",0\n"),
    "durations": "1238166018 1238170549 4531\n1238170954 1238172929 1975",
    "segwizard": "# seg start stop duration\n0 1238166018 1238170549 4531\n1 1238170954 1238172929 1975\n",
    "LAL's NumSFTs": "# start end NumSFTs\n1238166018 1238170549 36\n1238170954 1238172929 16\n",
    "NumSFTs by name": "NumSFTs,start,end\n4531,1238166018,1238170549\n16,1238170954,1238172929\n",
    "LAL's old form": "1238166018 1238170549 4531 36\n1238170954 1238172929 1975 16\n",
    "LAL's old form, in hours": "1238166018 1238170549 1.26 36\n1238170954 1238172929 0.55 16\n",
    "dates": "2019-04-01T15:00:00, 2019-04-01 16:15:31\n1238170954, 1238172929\n",
    "columns in another order": "GPS end,GPS start\n1238170549,1238166018\n1238172929,1238170954\n",
    "an index column": ",start,end\n0,1238166018,1238170549\n1,1238170954,1238172929\n",
    "extra columns": "ifo,end,note,start,flag\nH1,1238170549,a lock,1238166018,1\nH1,1238172929,,1238170954,1\n",
    "a header in a comment": "# O3\n# gps_end gps_start\n1238170549 1238166018\n1238172929 1238170954\n",
    "dates beside GPS": "start_utc,start_gps,end_utc,end_gps\nMon,1238166018,,1238170549\nMon,1238170954,,1238172929",
    "a time scale": "58574.625 MJD UTC, 2019-04-01 16:16:08 TAI\n1238170954, 1238172929\n",
    "a time scale in the header": "start (TAI),end (TAI)\n2019-04-01 15:00:37,1238170549\n1238170954,1238172929\n",
    "an empty segment": CLEAN + "1238166020 1238166020\n",
    "GWOSC's JSON": json.dumps({"dataset": "O3a", "id": "H1_DATA", "start": 1, "end": 2, "segments": SPANS}),
    "GWOSC's newer JSON": json.dumps({"next": None, "results": [{"start": a, "stop": b} for a, b in SPANS]}, indent=1),
    "a JSON list": json.dumps(SPANS),
    "names of two words": "start time end time duration\n1238166018 1238170549 4531\n1238170954 1238172929 1975",
    "tabs and remarks": "a note\tGPS start\tGPS end\nfirst lock\t1238166018\t1238170549\nnext\t1238170954\t1238172929",
    "an empty column": "start,end,duration\n" + CLEAN.replace(" ", ","),
    "unsorted": "".join(reversed(CLEAN.splitlines(keepends=True))),
}


@pytest.mark.parametrize("form", FORMS)
def test_segment_list_forms(file, form):
    assert read_segments(file(FORMS[form])).tolist() == SPANS


KNOWN = [(1238166000, 1238173000)]
GAPS = [(1238166000, 1238166018), (1238170549, 1238170954), (1238172929, 1238173000)]


@pytest.mark.parametrize(
    ("name", "form", "active", "isgood"),
    [("a.json", "json", SPANS, True), ("a.json", "json", GAPS, False), ("a.xml.gz", "ligolw", SPANS, True)],
)
def test_the_good_time_of_a_flag_that_gwpy_wrote(tmp_path, capsys, name, form, active, isgood):
    flag = DataQualityFlag("H1:SOME-FLAG:1", active=active, known=KNOWN, isgood=isgood)
    flag.write(str(tmp_path / name), format=form)
    assert read_segments(tmp_path / name, "H1").tolist() == SPANS
    said = capsys.readouterr().err
    assert ("marks bad time" in said) != isgood and "Warning" not in said
    read_segments(tmp_path / name, "L1")
    assert "H1:SOME-FLAG, but is used for L1" in capsys.readouterr().err


def test_a_veto_that_is_never_active_leaves_all_its_known_time(file):
    veto = {"active": [], "known": SPANS, "metadata": {"active_indicates_ifo_badness": True}}
    assert read_segments(file(json.dumps(veto))).tolist() == SPANS


def test_the_detector_chooses_among_the_flags_of_an_xml_file(tmp_path, capsys):
    active = {"H1:SCIENCE:1": [(1238166018.25, 1238170549)], "L1:VETO_CAT1:1": GAPS}
    flags = DataQualityDict({name: DataQualityFlag(name, active=spans, known=KNOWN) for name, spans in active.items()})
    flags.write(str(tmp_path / "both.xml"), format="ligolw")
    assert read_segments(tmp_path / "both.xml", "H1").tolist() == [[1238166018.25, 1238170549]]
    with pytest.raises(InputError, match=r"several flags \(H1:SCIENCE, L1:VETO_CAT1"):
        read_segments(tmp_path / "both.xml")
    read_segments(tmp_path / "both.xml", "L1")
    assert "suggests a veto" in capsys.readouterr().err


def test_xml_with_the_row_ids_of_the_years_up_to_o3(file):
    from igwn_ligolw import lsctables  # noqa: F401 (once imported, it checks the columns of every table)

    old = """<?xml version='1.0' encoding='utf-8'?>
    <LIGO_LW><Table Name="segmentgroup:segment:table">
    <Column Name="segmentgroup:segment:process_id" Type="ilwd:char"/>
    <Column Name="segmentgroup:segment:segment_def_id" Type="ilwd:char"/>
    <Column Name="segmentgroup:segment:start_time" Type="int_4s"/>
    <Column Name="segmentgroup:segment:end_time" Type="int_4s"/>
    <Stream Name="segmentgroup:segment:table" Type="Local" Delimiter=",">
    "process:process_id:0","segment_definer:segment_def_id:0",1238166018,1238170549,
    "process:process_id:0","segment_definer:segment_def_id:0",1238170954,1238172929
    </Stream></Table></LIGO_LW>"""
    assert read_segments(file(old)).tolist() == SPANS


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("label_first", [False, True])
def test_quoted_labels_as_pythons_csv_writes_them(file, separator, label_first):
    labels = ["mains,\nsee the log", 'a 5" fan\n\n# 2, at 50%\n', "see http://log, entry #3;\t", "pump\n2 of them", "x"]
    rows = [["low\n(Hz)", "high", "comment"], *([10 * n + 0.5, 10 * n + 1, text] for n, text in enumerate(labels))]
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows(row[::-1] if label_first else row for row in rows)
    expected = [(10 * n + 0.5, 10 * n + 1, " ".join(label.split())) for n, label in enumerate(labels)]
    assert read_line_list(file(text.getvalue())) == expected


def test_a_stray_quote_hides_no_row(file):
    lines = read_line_list(file('10,11,"mains\n20,21,"fan\n30,31,"pump"\n40,41,"\n45,46,"\n# a "note\n50,51,a 5" fan'))
    assert [line.low for line in lines] == [10, 20, 30, 40, 45, 50]


def test_a_noise_curve_that_no_detector_has(file, capsys):
    read_asd(file("10 1e-20\n100 4e-24\n500 1e-19"), (500, 500))
    assert not capsys.readouterr().err
    read_asd(file("1e-46 1e-23"))
    read_asd(file("10 4e-17\n20 1e-19\n100 1.6e-20"), (10, 20))
    assert "line 3: A noise level of 1.6e-20" in capsys.readouterr().err


def test_a_segment_list_that_weave_reads_and_the_one_that_it_prints(file, tmp_path):
    given = file("1238166018 1238252418 700\n1238252418.5 1238338818 650\n")
    spans = [[1238166018, 1238252418], [1238252418.5, 1238338818]]
    assert read_segments(given).tolist() == spans
    lal_program("lalpulsar_WeaveSetup", segment_list=given, detectors="H1", output_file=tmp_path / "setup.fits")
    table = [Path(sys.executable).with_name("lalpulsar_fits_table_list"), f"{tmp_path}/setup.fits[segments]"]
    assert read_segments(file(subprocess.check_output(table))).tolist() == spans
    assert read_segments(file("1238166018 1238252418 720")).tolist() == spans[:1]


@pytest.mark.parametrize(
    ("reader", "content", "message"),
    [
        (read_segments, CLEAN + "1238172000 1238173000", "line 3: this segment overlaps that of .*line 2"),
        (read_segments, "58574.6 58575.1", "line 1: column 1: .*MJD"),
        (read_segments, "1238166018 4531", "line 1: column 2"),
        (read_segments, "1238166018 1238170549 99", "duration 99"),
        (read_segments, CLEAN + "oops 1238173000", "line 3: found 'oops'"),
        (read_segments, "l238166018 1238170549\n" + CLEAN, "line 1"),
        (read_segments, "start,end\nn/a,1238166000\n" + CLEAN, "line 2: .*found 'n/a'"),
        (read_segments, "#VALUE!,1238166000\n" + CLEAN, "line 1"),
        (read_asd, "about 10,1e-23\n20,1e-23", "line 1"),
        (read_segments, "# nothing\n", "no rows"),
        (read_segments, gzip.compress(CLEAN.encode(), mtime=0)[:-9], "Cannot read"),
        (read_timestamps, CLEAN, "Is it a segment list"),
        (read_timestamps, "1238166018\n1238166018", "line 2: this time repeats"),
        (read_asd, "10 1e-46\n20 1e-47", "line 1: .*looks like a PSD"),
        (read_asd, "1,000;1e-23\n2,000;1e-23", "line 1: column 1"),
        (read_asd, "freq_kHz asd\n0.1 1e-23\n0.2 1e-23", "line 2: .*frequency in Hz"),
        (read_segments, "end,start\n1238170549,58574.6", "line 2: column 2: .*MJD"),
        (read_segments, "start,end,flag\n1238166018,1238170549,0", "line 2: found flag = '0'"),
        (
            read_segments,
            "ifo start end\nH1 1238166018 1238170549\nL1 1238170954 1238172929",
            "line 3: found ifo = 'l1'",
        ),
        (read_segments, '{"segments": [[1238166018, 12381', "damaged"),
        (read_segments, '{"next": "?page=2", "results": [{"start": 1, "stop": 2}]}', "one page"),
        (read_asd, "freq,H1 ASD,L1 ASD\n10,1e-23,2e-23", "line 2: found 3 column"),
        (read_line_list, "low,high\n59,61\n70,n/a", "line 3: column 2"),
        (read_segments, "1238166018 1238170549 4531 0", "line 1: found 4531 and 0 after"),
        (read_segments, "1238166018 1238179549 4531 18", "line 1: found 4531 and 18 after"),
        (read_segments, "1238166018 1238170549 4531\n1238170954 1238172929 19", "line 2: found the duration 19"),
        (read_segments, "1238166018 1238170549 4931\n1238170954 1238172929 19", "line 1: found the duration 4931"),
        (read_segments, "start end duration\n1238166018 1238170549 18", "line 2: found the duration 18"),
        (read_segments, "0 1238166018 1238170549 18", "line 1: found the duration 18"),
        (read_segments, "1238166018 1238170549 1238170954 1238172929", "line 1: column 2: .*nanoseconds"),
        (read_line_list, "frequency,width\n60,100", "line 2: found the column 'width'"),
        (read_line_list, "60 0.1", "low and high"),
        (read_line_list, "60 61\n70\n", "line 2"),
        (read_line_list, '60,61,"mains\n70,71,fan\n80,81,pump"', "line 2: .*inside the quotes that open on line 1"),
        (read_line_list, "1 1 600000 0 0\n1 1 600000 0 0", "line 2: the list has over 1,000,000 lines"),
        (read_line_list, "1e308 1e308 9 0 0", "line 1: .*far too large"),
        (read_line_list, "60 2 0 -1 4 0.1 0.2", "line 1: .*negative widths"),
        pytest.param(read_line_list, "60," * 50_000, "line 1: found 150,000 characters", id="long line"),
        (read_timestamps, "123838166018", "line 1: .*GPS time"),
        (read_asd, "# Frequency [Hz]\tDisplacement ASD [m/sqrt(Hz)]\n99 2e-20", "line 2: .*displacement"),
        (read_asd, "f,noise (m/rtHz)\n20,4e-19", "line 2: .*displacement"),
        (read_segments, '{"active": [[1238166018, 1238166138]], "isgood": false}', "bad time, and has no .known"),
        (read_segments, '{"active": [[1238166018, 1238166138]], "isgood": "?"}', "true or false"),
        pytest.param(read_segments, "[" * 9999, "damaged", id="deep JSON"),
        (read_segments, "<?xml version='1.0'?><LIGO_LW><Table", "no sound LIGO_LW"),
        (read_segments, '<LIGO_LW><Table Name="segment:table"><Stream Delimiter=",">1,2,</Stream>', "no columns"),
        (read_segments, "<?xml version='1.0'?><LIGO_LW></LIGO_LW>", "no segments"),
    ],
)
def test_ambiguous_tables_name_the_file_and_line(file, reader, content, message):
    with pytest.raises(InputError, match=f"table.txt.*{message}|{message}.*table.txt"):
        reader(file(content))


OTHER_TABLES = {
    "timestamps": (read_timestamps, "1238166018 5\n1238166258 0\n"),
    "noise curve": (read_asd, "10 1.5e-23\n20.5 2e-23\n"),
    "line list": (read_line_list, "59.5 60.5\n119 121\n"),
}
REWRITES = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "gzip, windows": lambda text: gzip.compress(text.replace("\n", "\r\n").encode(), mtime=0),
    "comments": lambda text: "# one\n\n" + text + "\n% two\n",
    "title": lambda text: "From the O3 run\n" + text,
    "tabs": lambda text: text.replace(" ", "\t"),
    "commas": lambda text: text.replace(" ", ","),
    "semicolons": lambda text: text.replace(" ", ";").replace(".", ","),
}


@pytest.mark.parametrize("rewrite", REWRITES)
@pytest.mark.parametrize("table", OTHER_TABLES)
def test_every_table_takes_every_form(file, table, rewrite):
    reader, clean = OTHER_TABLES[table]
    np.testing.assert_equal(reader(file(REWRITES[rewrite](clean))), reader(file(clean)))


def test_a_header_says_which_column_is_which(file):
    labelled = read_line_list(file("line name,high,low\nthe mains,60.1,59.9\nviolin,501.5,500.5\n"))
    assert labelled == [(59.9, 60.1, "the mains"), (500.5, 501.5, "violin")]
    assert read_segments(file('// O3a\n{"segments": [[1238166018, 1238166258]]}')).shape == (1, 2)
    assert np.column_stack(read_asd(file("ASD (1/sqrt(Hz));Frequency (Hz)\n1e-23;10"))).tolist() == [[10, 1e-23]]
    assert read_line_list(file("f_high,f_low\n61,59")) == [(59, 61, "")]
    assert read_line_list(file("index,frequency\n1,60\n2,120")) == [(60, 60, ""), (120, 120, "")]
    assert read_line_list(file("SNR,name,frequency\n100,60 Hz,60.0\n3,,70")) == [(60, 60, "60 Hz"), (70, 70, "")]
    curve = file("# PSD  ASD [1/sqrt(Hz)]  Frequency [Hz]  ASD_err\n1e-46 1e-23 10 1e-25")
    assert np.column_stack(read_asd(curve)).tolist() == [[10, 1e-23]]
    comb = file("left,right,type,first,last,offset,frequency,found on\n0.1,0.2,1,1,2,0.5,10,Monday")
    assert read_line_list(comb) == [(10.4, 10.7, ""), (20.4, 20.7, "")]
    assert read_timestamps(file(",gps\n0,1238166018")).tolist() == [1238166018 * 10**9]


@pytest.mark.parametrize("blank", ["n/a", "--", "0", "inf", "NaN", "", "-1", "1e-300"])
def test_a_noise_curve_need_only_be_sound_where_it_is_used(file, blank):
    path = file(f"0,{blank}\n10,{blank}\n20,3e-23\n90,2e-23\n110,1e-23\n500,{blank}\n900,1e-23\n")
    assert np.column_stack(read_asd(path, (99, 101))).tolist() == [[90, 2e-23], [110, 1e-23]]
    with pytest.raises(InputError, match="line 6: found"):
        read_asd(path, (99, 120))


def test_timestamps_keep_their_nanoseconds(file):
    for content in ("1238166018 123\n1238166258 0", "1238166018.000000123\n1238166258"):
        assert read_timestamps(file(content)).tolist() == [1238166018_000000123, 1238166258_000000000]


@pytest.mark.parametrize(("run", "epoch"), [("O3", 1238166018), ("O4", 1368975618)])
def test_ligo_line_list_matches_lalpulsar(file, run, epoch):
    path = file(
        "# O3 lines\n# H1\n\n"
        "Frequency,Type,Offset,First,Last,Left width,Right width,Comments\n"
        '60.0,2,0,2,4,0.1,0.2,"mains, and harmonics"\n500,3,0,1,1,9,9,a band\n'
        "1.0,1,0.5,10,12,0.001,0.001,comb\n33.3,0,0,1,1,0.01,0.02,60 Hz beat\n"
    )
    parser = LineFileParser()
    lines = read_line_list(path, epoch)
    if "epoch" in inspect.signature(parser.parse_identified_lines_csv).parameters:
        parser.parse_identified_lines_csv(path, run)
    elif run == "O3":
        # This older parser knows no type 3 either.
        parser.parse_identified_lines_csv(file(path.read_text().replace("500,3,0,1,1,9,9,a band\n", "")))
    else:
        pytest.skip("this lalsuite is older than O4's convention")
    np.testing.assert_allclose([line[:2] for line in lines], np.c_[parser.lines_left_side, parser.lines_right_side])
    assert (lines[0].label, lines[-1].label) == ("mains, and harmonics", "60 Hz beat")


@pytest.mark.parametrize("cell", ["n/a", "#VALUE!", "tbd"])
@pytest.mark.parametrize("header", ["", "low,high,label\n"])
def test_a_damaged_first_line_with_a_label_is_no_title(file, header, cell):
    with pytest.raises(InputError, match="number is wanted"):
        read_line_list(file(f"{header}{cell},100.012,a fan\n100.25,100.26,a pump\n"))


@pytest.mark.parametrize("cell", ["n/a", "#DIV/0!", "l238166018", "~60.5"])
@pytest.mark.parametrize("reader", [read_timestamps, read_line_list])
def test_a_damaged_first_value_of_a_single_column_is_no_title(file, reader, cell):
    with pytest.raises(InputError, match=r"line 2: .*number is wanted"):
        reader(file(f"values\n{cell}\n1238166258\n"))


@needs_shared
def test_every_public_table():
    for path in SHARED.glob("segments/*"):
        np.testing.assert_array_equal(read_segments(path), np.loadtxt(path)[:, :2])
    for path in SHARED.glob("asd/*"):
        np.testing.assert_array_equal(np.column_stack(read_asd(path)), np.loadtxt(path, skiprows=2))
    for path in SHARED.glob("timestamps/ts-*"):
        np.testing.assert_array_equal(read_timestamps(path) // 10**9, np.sort(np.loadtxt(path)[:, 0]))
    old, new = (read_timestamps(SHARED / "timestamps" / f"testTimestamps{form}.dat") for form in ("", "New"))
    np.testing.assert_array_equal(old, new)
    notches = SHARED / "lines" / "Official_O3_HL_notchlist.txt"
    np.testing.assert_array_equal(
        [line[:2] for line in read_line_list(notches)], np.loadtxt(notches, delimiter=",", usecols=(0, 1))
    )
    for name in ("S3lines_H1_xavi.txt", "linesS2LHO4K_200_400.txt"):
        lines = read_line_list(SHARED / "lines" / name)
        assert len(lines) == np.loadtxt(SHARED / "lines" / name, usecols=2).sum()
        assert (119.5, 120.5, "60_Hz_lines") in lines
