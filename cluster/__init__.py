"""A study as Dask tasks: back ends, resuming, and the job service."""
