"""Many jobs: discovery, the manifest, workers and Dask."""
