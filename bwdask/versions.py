"""The versions of the packages that decide a search's numbers."""

from functools import cache
from importlib.metadata import version

_PACKAGES = ("bwdask", "lalsuite", "numpy", "scipy", "numba", "pydantic", "dask", "distributed", "zarr")


@cache
def package_versions() -> dict[str, str]:
    return {name: version(name) for name in _PACKAGES}
