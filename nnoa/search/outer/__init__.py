"""Outer approximation: a master MILP that tangent cuts tighten until it meets the best plan."""
