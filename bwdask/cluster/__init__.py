"""Running work on Dask: clusters, batch jobs, the driver, progress and the dashboard. Only this package knows Dask."""
