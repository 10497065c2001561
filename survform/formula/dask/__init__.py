"""Learning one design from all the partitions of a Dask DataFrame."""
