"""Dask workers that run as jobs of Slurm or HTCondor, for `--batch`."""
