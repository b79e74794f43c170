"""The commands that write a campaign, and the comments that a new search file keeps."""

import tomllib

import pytest

import bwdask
from bwdask.search.comments import with_comments
from tests.ephemeris.pars import PAR
from tests.helpers import ROOT, make_fake_data

WARNING = "NOT CHECKED AGAINST THAT PAPER'S TABLE"


@pytest.fixture(scope="module")
def sfts(tmp_path_factory):
    """Three hours about 1, 4/3 and 2 times the spin of `PAR`."""
    folder = tmp_path_factory.mktemp("harmonics")
    for number, low in enumerate((49.5, 66.2, 99.5)):
        make_fake_data(folder, duration=3 * 3600, fmin=low, Band=1, outLabel=f"part{number}")
    return folder


def test_init_writes_a_search_for_each_pulsar_and_harmonic(sfts, tmp_path, call):
    (tmp_path / "a.par").write_text(PAR)
    (tmp_path / "b.par").write_text(PAR.replace("J1808-3658", "J1708").replace("18:08", "17:08"))
    status, _, error = call("init", sfts, "--par", "a.par", "b.par", "--harmonics", 1, "4/3", 2, "-o", "files")
    assert status == 0, error
    searches = bwdask.Campaign.from_folder("files").searches
    assert list(searches) == [f"{star}_{harmonic}f.toml" for star in "ab" for harmonic in ("1", "4-3", "2")]
    for search, harmonic in zip(searches.values(), [1, 4 / 3, 2] * 2, strict=True):
        assert search.space.centre("freq") == pytest.approx(harmonic * 50.00615, abs=1e-3)
    status, text, _ = call("plan", "files")
    assert status == 0 and "gap between a_1f.toml and a_4-3f.toml" in text

    status, _, error = call("init", sfts, "--par", "a.par", "--harmonics", 2, 3, "-o", "more")
    assert status == 2 and "a.par at 3 times the spin" in error and not (tmp_path / "more").exists()
    assert call("init", sfts, "--par", "a.par", "--harmonics", "4/0")[0] == 2
    assert call("init", sfts, "--par", "a.par", "--harmonics", 2, "-o", "files")[0] == 2
    # As in the last release, the SFTs may come last.
    assert call("init", "--par", "a.par", sfts)[0] == 0 and (tmp_path / "search.toml").is_file()


def test_the_warning_about_the_ephemeris_reaches_every_new_file(sfts, tmp_path, call):
    assert call("init", sfts, "--like", ROOT / "workflows" / "scox1_o3.toml")[0] == 0
    assert bwdask.Search.from_file("search.toml").target.distance == 2.8
    status, _, error = call(
        "optimise", "search.toml", "--core-hours", 1, "--max-segment", "3 h", "--bands", 0.05, "-o", "bands"
    )
    assert status == 0, error
    files = [tmp_path / "search.toml", *tmp_path.glob("bands/*.toml")]
    assert len(files) == 3
    for file in files:
        text = file.read_text()
        assert text.index("[space]") < text.index(WARNING) < text.index("68023.91", text.index(WARNING))


def test_comments_change_no_value():
    source = (
        '# top\n[target]\nname = "a # b"  # beside\n# above\nra = [\n  1,  # within\n]\n[gone]\nkey = 1 # lost\n# end'
    )
    text = '[target]\nname = "x # y"\nra = 2\n'
    joined = with_comments(text, source, "old\n.toml")
    assert tomllib.loads(joined) == tomllib.loads(text)
    assert joined.splitlines()[1:] == [
        *("# top", "# end", "# (gone.key) lost", ""),
        *("[target]", "# beside", 'name = "x # y"', "# above", "# within", "ra = 2"),
    ]
