"""The Zarr store: its schema, crash-safe writing, reading and repair. Only this package knows Zarr."""

import bwdask.cluster  # noqa: F401 (xarray imports Dask, whose settings this guards)
from bwdask.surroundings import import_with_settings

import_with_settings("zarr")
