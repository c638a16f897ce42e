"""Reading a Dask array or frame: a weighted sample of its rows, and passes over all of them."""
