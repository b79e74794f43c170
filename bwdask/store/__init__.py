"""The Zarr store: its schema, crash-safe writing, reading and repair. Only this package knows Zarr."""

import bwdask.cluster  # noqa: F401 (xarray imports Dask, whose settings this guards)
from bwdask.formats.settings import skipping_bad_settings

with skipping_bad_settings("Zarr"):
    import zarr  # noqa: F401
