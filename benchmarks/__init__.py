"""Benchmarks of nnoa beside other solvers: `python -m benchmarks --help`."""
