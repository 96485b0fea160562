"""Gaussian fluctuations about a stationary point: propagators, stability and covariance."""
