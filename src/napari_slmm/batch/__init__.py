"""Unmixing every scan of a BIDS data set, on dask."""
