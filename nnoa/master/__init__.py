"""The master LP and MILP, solved in a child process. The child loads this file: it imports nothing."""
