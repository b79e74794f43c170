"""Every public function, class and method has a NumPy docstring, and the examples in it run."""

import doctest
import inspect
import re
import shutil

import pytest
from numpydoc.docscrape import NumpyDocString

import bwdask
from tests.test_docs import examples


def public_methods(cls):
    """The methods that bwdask gives a class, by their full names. Those inherited from libraries are left out."""
    methods = {}
    for name, method in inspect.getmembers(cls, inspect.isroutine):
        if not name.startswith("_") and str(getattr(method, "__module__", "")).startswith("bwdask."):
            methods[f"{cls.__name__}.{name}"] = method
    return methods


def public_objects():
    """Everything in `bwdask.__all__`, and the methods of a search, of its plan and of a run's handle."""
    from bwdask.forecast.campaign_plan import CampaignPlan
    from bwdask.forecast.plan import Plan
    from bwdask.pipeline.handle import RunHandle

    objects = {name: getattr(bwdask, name) for name in bwdask.__all__}
    for cls in (bwdask.Search, bwdask.Campaign, Plan, CampaignPlan, RunHandle):
        objects |= public_methods(cls)
    return objects


PUBLIC = public_objects()


def argument_names(item):
    if inspect.isclass(item) and issubclass(item, Exception):
        return set()
    return set(inspect.signature(item).parameters) - {"self"}


def returns_a_value(item):
    return not inspect.isclass(item) and inspect.signature(item).return_annotation not in (None, "None")


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_has_parameters_returns_and_an_example(name):
    item = PUBLIC[name]
    assert item.__doc__, "It has no docstring."
    sections = NumpyDocString(inspect.cleandoc(item.__doc__))
    assert sections["Summary"]

    parameters = sections["Parameters"] + sections["Other Parameters"]
    # One entry may describe several parameters, as in "start, end".
    documented = {word for parameter in parameters for word in re.findall(r"\w+", parameter.name)}
    if item is bwdask.Search:
        assert documented >= set(item.model_fields)
    else:
        assert documented == argument_names(item)
    assert [parameter.name for parameter in parameters if not (parameter.type and parameter.desc)] == []

    if returns_a_value(item):
        assert sections["Returns"], "It does not say what it returns."
    assert any(line.startswith(">>> ") for line in sections["Examples"]), "It has no example."


@pytest.fixture(scope="module")
def assumed_files(tmp_path_factory, client):
    """A folder with what the examples assume: the manual's search file, and its store after every step."""
    folder = tmp_path_factory.mktemp("examples")
    (folder / "search.toml").write_text(examples("search-file.md", "toml"))
    store = folder / "out.zarr"
    bwdask.run(bwdask.Search.from_file(folder / "search.toml"), store, client)
    bwdask.find_candidates(store, client)
    bwdask.follow_up(store, client)
    bwdask.upper_limits(store, client, injections=0)
    return folder


class AnyOutput(doctest.OutputChecker):
    """Accepts whatever an example prints, since last digits and timings depend on the machine."""

    def check_output(self, want, got, optionflags):
        return True


@pytest.mark.slow
@pytest.mark.xdist_group("docstrings")
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, assumed_files, tmp_path, monkeypatch):
    shutil.copytree(assumed_files, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    names = {"bwdask": bwdask, "search": bwdask.Search.from_file("search.toml")}
    example = doctest.DocTestParser().get_doctest(inspect.cleandoc(PUBLIC[name].__doc__), names, name, None, None)
    assert example.examples
    for step in example.examples:
        # A step that needs strain or a cluster is skipped, but must at least be Python.
        compile(step.source, name, "exec")
    doctest.DebugRunner(checker=AnyOutput(), verbose=False).run(example)
