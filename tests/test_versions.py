import shutil

import yaml

import bwdask
from bwdask.versions import package_versions, source_digest
from tests.helpers import ROOT


def test_the_citation_has_the_programs_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text())
    assert citation["version"] == bwdask.__version__ == package_versions()["bwdask"]


def test_the_digest_follows_the_code_and_nothing_else(tmp_path):
    copy = shutil.copytree(ROOT / "bwdask", tmp_path / "elsewhere", ignore=shutil.ignore_patterns("__pycache__"))
    module = copy / "store" / "files.py"
    module.write_bytes(module.read_bytes().replace(b"\n", b"\r\n"))
    (copy / ".ipynb_checkpoints").mkdir()
    shutil.copy(module, copy / ".ipynb_checkpoints")
    assert source_digest(copy) == package_versions()["bwdask_source"]

    module.write_bytes(module.read_bytes().replace(b"O_RDONLY", b"O_WRONLY"))
    assert source_digest(copy) != package_versions()["bwdask_source"]
