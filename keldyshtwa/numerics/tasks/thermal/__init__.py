"""Thermal states from weighted trajectories in imaginary time."""
