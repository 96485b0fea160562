"""Two-time correlations on trajectories."""
