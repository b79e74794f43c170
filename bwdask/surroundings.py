"""The user's settings for our libraries: kept from changing a run's numbers, and named when they stop a library."""

import glob
import os
import re
import sys
from importlib import import_module
from types import ModuleType
from typing import NamedTuple

from bwdask.console import warn
from bwdask.errors import InputError

# Timed or remembered FFT plans round differently from run to run. The rest are for debugging other programs.
_NOT_FOR_COMPUTING = re.compile(
    r"LAL_FSTAT_FFT_PLAN_.*|FFTWF?_WISDOM_FILENAME|LAL_DEBUG_LEVEL|PYTHON(WARNINGS|INSPECT)"
)
_LAL_LEVEL_NAME = r"(ndebug|error|warning|info|trace|msglvl[123]|memdbg|memtrace|alldbg)"
_LAL_LEVEL = re.compile(rf"(?i)|\d+|0x[\da-f]+|{_LAL_LEVEL_NAME}(,{_LAL_LEVEL_NAME})*")


class _Settings(NamedTuple):
    """Where a library looks for settings as it loads: globs of files, and the start of its variables' names."""

    files: list[str]
    variable_prefix: str


def _yaml_settings(name: str) -> _Settings:
    """Dask and Zarr read each YAML or JSON file in these folders. The variable may also name a single file."""
    variable = f"${name.upper()}_CONFIG"
    folders = [f"/etc/{name}", f"{sys.prefix}/etc/{name}", f"~/.config/{name}", variable]
    files = [f"{folder}/*.{suffix}" for folder in folders for suffix in ("yaml", "yml", "json")]
    return _Settings([*files, variable], f"{name.upper()}_")


_SETTINGS = {
    "astropy": _Settings(
        [
            "$ASTROPY_CONFIG_DIR/astropy.cfg",
            "$XDG_CONFIG_HOME/astropy/astropy.cfg",
            "~/.config/astropy/astropy.cfg",
            "~/.astropy/config/astropy.cfg",
        ],
        "ASTROPY_",
    ),
    "matplotlib": _Settings(
        [
            "matplotlibrc",
            "$MATPLOTLIBRC",
            "$MATPLOTLIBRC/matplotlibrc",
            "$MPLCONFIGDIR/matplotlibrc",
            "$XDG_CONFIG_HOME/matplotlib/matplotlibrc",
            "~/.config/matplotlib/matplotlibrc",
            "~/.matplotlib/matplotlibrc",
        ],
        "MPL",
    ),
    "numba": _Settings([".numba_config.yaml"], "NUMBA_"),
    "dask": _yaml_settings("dask"),
    "distributed": _yaml_settings("dask"),
    "zarr": _yaml_settings("zarr"),
}
# The message for each library that failed to load. Python keeps its half-loaded modules, so it is not tried again.
_failures: dict[str, str] = {}


def computing_environment() -> dict[str, str]:
    """Return the environment for a child process that computes."""
    return {name: value for name, value in os.environ.items() if not _NOT_FOR_COMPUTING.fullmatch(name)}


def mend_lal_debug_level() -> None:
    """Unset a LAL_DEBUG_LEVEL that LAL cannot read, as every function of LAL would fail. Call it before the import."""
    level = os.environ.get("LAL_DEBUG_LEVEL", "")
    if not _LAL_LEVEL.fullmatch(level):
        warn(f"LAL cannot read LAL_DEBUG_LEVEL={level}, so it is unused. A list such as error,warning is wanted.")
        del os.environ["LAL_DEBUG_LEVEL"]


def _settings_in_use(package: str) -> list[str]:
    """Return the files that exist, and the variables that are set, from which a library takes its settings."""
    settings = _SETTINGS[package]
    files = []
    for pattern in settings.files:
        matches = sorted(glob.glob(os.path.expandvars(os.path.expanduser(pattern))))
        files += [os.path.abspath(path) for path in matches if os.path.isfile(path)]
    variables = [name for name in os.environ if name.startswith(settings.variable_prefix)]
    return [*dict.fromkeys(files), *(f"the variable {name}" for name in variables)]


def import_with_settings(name: str) -> ModuleType:
    """Import a library that reads the user's settings as it loads. If they stop it, an `InputError` names them."""
    package = name.partition(".")[0]
    if package not in _failures:
        try:
            return import_module(name)
        except ImportError:
            raise
        except Exception as error:
            settings = _settings_in_use(package)
            if not settings:
                raise
            cause = " ".join(str(error).split())
            _failures[package] = (
                f"{package} cannot load with your settings ({cause:.300}). "
                f"Mend or remove {' or '.join(settings)}, and start again"
            )
    raise InputError(f"{_failures[package]}.")
