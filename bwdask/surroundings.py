"""The user's settings for our libraries, kept from breaking a run or changing its numbers."""

import os
import re
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from importlib.machinery import EXTENSION_SUFFIXES
from types import ModuleType

from bwdask.console import warn
from bwdask.errors import InputError

# Timed or remembered FFT plans round differently from run to run. The rest are for debugging other programs.
_NOT_FOR_COMPUTING = re.compile(
    r"LAL_FSTAT_FFT_PLAN_.*|FFTWF?_WISDOM_FILENAME|LAL_DEBUG_LEVEL|PYTHON(WARNINGS|INSPECT)"
)
_LAL_LEVEL = r"(ndebug|error|warning|info|trace|msglvl[123]|memdbg|memtrace|alldbg)"
_SETTINGS_FILES = {"astropy": "astropy.cfg", "matplotlib": "matplotlibrc and MPLBACKEND", "numba": ".numba_config.yaml"}


def computing_environment() -> dict[str, str]:
    """The environment for a child process that computes."""
    return {name: value for name, value in os.environ.items() if not _NOT_FOR_COMPUTING.fullmatch(name)}


@contextmanager
def _environment(changes: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in changes}
    os.environ.update(changes)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value


def mend_lal_debug_level() -> None:
    """Call it before importing LAL, every function of which fails if it cannot read the level."""
    level = os.environ.get("LAL_DEBUG_LEVEL", "")
    if not re.fullmatch(rf"(?i)|\d+|0x[\da-f]+|{_LAL_LEVEL}(,{_LAL_LEVEL})*", level):
        warn(f"LAL cannot read LAL_DEBUG_LEVEL={level}, so it is unused. A list such as error,warning is wanted.")
        del os.environ["LAL_DEBUG_LEVEL"]


def _forget(package: str) -> None:
    """What a failed import leaves, but for compiled modules, which cannot be loaded twice."""
    for name, module in list(sys.modules.items()):
        is_compiled = (getattr(module, "__file__", None) or "").endswith(tuple(EXTENSION_SUFFIXES))
        if name.partition(".")[0] == package and not is_compiled:
            del sys.modules[name]


def import_despite_settings(name: str) -> ModuleType:
    """Import a library that reads the user's settings as it loads. If they stop it, say so and load it without."""
    try:
        return import_module(name)
    except ImportError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200]
    package = name.partition(".")[0]
    trouble = f"{package} cannot load with your settings ({cause}). Check {_SETTINGS_FILES[package]}"
    _forget(package)
    with tempfile.TemporaryDirectory() as empty:
        homes = dict.fromkeys(("HOME", "XDG_CONFIG_HOME", "ASTROPY_CONFIG_DIR"), empty)
        spare = {"MPLBACKEND": "", "MATPLOTLIBRC": os.devnull} if package == "matplotlib" else homes
        try:
            with _environment(spare):
                module = import_module(name)
        except Exception:
            # A file in the working folder comes before any that a variable names.
            _forget(package)
            raise InputError(f"{trouble}, in {os.getcwd()}.") from None
    warn(f"{trouble}. Until then, its defaults are used.")
    return module
