"""Trajectories in real time, which `simulate` and `correlate` share."""
