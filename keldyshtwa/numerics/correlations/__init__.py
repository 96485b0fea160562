"""Two-time correlations on trajectories, and their spectra."""
