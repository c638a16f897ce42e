"""Fits and answers on Dask arrays. Dask itself is imported only once one has been passed."""
