"""One scenario run for every combination of some keys' values, on Dask."""
