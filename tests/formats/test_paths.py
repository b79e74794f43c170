import os

import pytest

import bwdask
from bwdask.formats.paths import patterns_in
from bwdask.formats.sft_paths import find_sft_files
from bwdask.formats.strain_paths import find_strain_files
from tests.helpers import file_search

FORMS = [
    "data",
    "data/H1/*.EXT;data/L1/*.EXT",
    "data/{H1,L1}",
    "~/data",
    "$TOP/data/*/*.EXT",
    "${TOP}/data/**/*.EXT",
    "list:lists/from-here.txt",
    "lists/from-the-list.txt",
    "lists/lal.cache",
    "data/H1; list:lists/lal.cache",
]


@pytest.fixture(params=["sft", "gwf"])
def tree(request, tmp_path, monkeypatch):
    """H1's files in a folder, and L1's behind a link. Returns their extension and real paths."""
    top, ext = tmp_path / "run [1]", request.param
    files = [top / "data" / "H1" / f"h.{ext}", top / "other disk" / f"l.{ext}"]
    for path in [*files, top / "data" / ".trash" / f"old.{ext}", top / "lists" / "empty"]:
        path.parent.mkdir(parents=True)
        path.touch()
    (top / "data" / "L1").symlink_to(top / "other disk")
    (top / "lists" / "from-here.txt").write_text(f"data/H1/h.{ext}\ndata/L1/l.{ext}\n")
    (top / "lists" / "from-the-list.txt").write_text(f"../data/H1/*.{ext}\n../other disk/l.{ext}\n")
    (top / "lists" / "lal.cache").write_text("".join(f"H H1_240SFT 1238166018 240 {f.as_uri()}\n" for f in files))
    monkeypatch.chdir(top)
    monkeypatch.setenv("HOME", str(top))
    monkeypatch.setenv("TOP", ".")
    return ext, sorted(map(str, files))


def found(ext, pattern):
    return sorted(map(os.path.realpath, (find_sft_files if ext == "sft" else find_strain_files)([pattern])))


@pytest.mark.parametrize("form", FORMS)
def test_a_path_means_the_same_everywhere(tree, form):
    ext, files = tree
    assert found(ext, form.replace("EXT", ext)) == files
    if ext == "sft":
        search = file_search(form.replace("EXT", ext))
        search.to_file("search.toml")
        assert find_sft_files(bwdask.Search.from_file("~/search.toml").data.sfts) == files


def test_links_that_go_round_are_followed_once(tree):
    ext, files = tree
    os.symlink("..", "data/H1/up")
    os.symlink("../..", "data/H1/top")
    open(f"stray.{ext}", "w").close()
    assert found(ext, "data") == files


def test_missing_data_is_never_passed_over(tree):
    ext, _ = tree
    for pattern, message in (("data/{H1,V1}", "data/V1"), ("data/H1;data/V1", "data/V1"), ("$UNSET/x", "UNSET is not")):
        with pytest.raises(bwdask.InputError, match=message):
            found(ext, pattern)
    os.rename("other disk", "unmounted")
    with pytest.raises(bwdask.InputError, match=r"L1 is a link to .*other disk, which does not exist"):
        found(ext, "data")


@pytest.mark.parametrize(
    "columns", ["\t1238166018.000000 256  0.000000 0.000000", " 1238166018 256", " 1.2e+09 256 0 0"]
)
@pytest.mark.parametrize("name", ["V-raw-1238166018-256.gwf", "my frames 2.gwf"])
def test_an_ffl_with_bare_names_and_an_ffl_of_ffls(tmp_path, name, columns):
    (tmp_path / name).touch()
    (tmp_path / "day.ffl").write_text(f"{name}{columns}\n")
    (tmp_path / "run.ffl").write_text(f"day.ffl{columns}\nrun.ffl{columns}\n")
    for listing in ("day.ffl", "run.ffl"):
        assert find_strain_files([str(tmp_path / listing)]) == [str(tmp_path / name)]


@pytest.mark.parametrize("pattern", ["{1..99999999}", "{a,b}" * 30], ids=["numbers", "choices"])
def test_braces_that_give_too_many_paths_are_refused(pattern):
    with pytest.raises(bwdask.InputError, match="over 100,000 paths"):
        patterns_in(pattern)
