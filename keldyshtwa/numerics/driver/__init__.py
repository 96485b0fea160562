"""What every run shares: sweeps, checkpoints, target errors, devices, progress and interrupts."""
