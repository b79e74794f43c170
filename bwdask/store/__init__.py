"""The Zarr store: its schema, crash-safe writing, and reading. Only this package knows Zarr."""
