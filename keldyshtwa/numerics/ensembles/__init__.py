"""Ensembles of trajectories: chunks, devices, checkpoints and `simulate`."""
