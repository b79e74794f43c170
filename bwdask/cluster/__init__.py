"""Tasks on Dask and in batch jobs. It knows nothing of searches, and only this package knows Dask."""
