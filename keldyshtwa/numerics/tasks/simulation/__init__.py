"""Expectation values against time, and their gradients."""
