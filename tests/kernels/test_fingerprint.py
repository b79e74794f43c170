"""A saved kernel is used again exactly as long as nothing that is compiled into it has changed."""

import importlib
import pkgutil
import re
import sys
from types import ModuleType

import pytest
from numba.extending import is_jitted

import bwdask.engines
from bwdask.kernels import compiling, fingerprint

SOURCE = '''
from typing import NamedTuple
import numpy as np
from bwdask.kernels.compiling import inline, kernel
from bwdask.kernels.simd import lane, load, picking

OFFSET = 100
UNUSED = 0
TABLE = np.arange(8, dtype=np.float32)
pick = picking(3, 0, 0, 0, 0, 0, 0, 0)

class Pair(NamedTuple):
    first: int
    second: int

@inline
def helper(value, factor=2):
    """A docstring."""
    return factor * value + OFFSET

@kernel
def compute(pair):
    return helper(pair.first) + lane(pick(load(TABLE, 0), load(TABLE, 0)), 0)
'''
# Each edit, the kernel's result after it, and whether the saved code still serves.
EDITS = [
    ("A docstring.", "Other words.\n\n", 105, True),
    ("UNUSED = 0", "UNUSED = 1", 105, True),
    ("OFFSET = 100", "OFFSET = 200", 205, False),
    ("+ OFFSET", "- OFFSET", -95, False),
    ("factor=2", "factor=3", 106, False),
    ("arange(8,", "arange(1, 9,", 106, False),
    ("picking(3,", "picking(4,", 106, False),
    ("first: int\n    second: int", "second: int\n    first: int", 123, False),
]


def test_an_edit_recompiles_a_kernel_only_if_it_is_compiled_in(tmp_path, monkeypatch):
    monkeypatch.setattr(compiling, "cache_folder", lambda: tmp_path)

    def run(source):
        module = ModuleType("edited_kernel")
        monkeypatch.setitem(sys.modules, module.__name__, module)
        exec(source, vars(module))
        return module.compute(module.Pair(1, 10)), bool(module.compute.stats.cache_hits)

    assert run(SOURCE) == (105, False)
    for old, new, result, is_reused in EDITS:
        assert run(SOURCE.replace(old, new)) == (result, is_reused), new


@pytest.mark.parametrize("package", ["engines", "data", "physics", "bank", "kernels"])
def test_no_kernel_uses_a_global_that_is_known_only_by_its_address(package):
    """Such a kernel would be compiled again by every process."""
    for found in pkgutil.walk_packages([f"{bwdask.__path__[0]}/{package}"], f"bwdask.{package}."):
        for value in filter(is_jitted, vars(importlib.import_module(found.name)).values()):
            steps = list(fingerprint._describe_code(value.py_func.__code__, value.py_func.__globals__))
            assert not re.search(r" at 0x[0-9a-f]+>", repr(steps)), value
