"""Work that is shared out, among threads or the partitions of a Dask DataFrame."""
