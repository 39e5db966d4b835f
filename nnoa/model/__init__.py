"""Variables, expressions and constraints, and their compilation to a standard form."""
