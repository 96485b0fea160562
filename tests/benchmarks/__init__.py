"""Benchmarks that verify every answer they time. Run `python -m tests.benchmarks --help`."""
