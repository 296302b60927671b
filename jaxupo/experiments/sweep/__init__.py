"""Playing a grid of settings into a folder of results, here or on a Dask cluster."""
