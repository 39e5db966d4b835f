"""The search: cuts, heuristics, the incumbent and the bound."""
