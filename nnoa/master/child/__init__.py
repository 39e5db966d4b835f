"""What runs in the child process. It may import NumPy and a solver, but neither SciPy nor torch."""
