"""Diagrams about a stationary point, and the series that they give."""
