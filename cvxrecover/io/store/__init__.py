"""The snapshot store: a Zarr folder with all that a fit needs."""
