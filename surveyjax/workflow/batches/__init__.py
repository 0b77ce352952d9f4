"""Batches: many fits, or one fit's chains, over the workers of a Dask cluster."""
