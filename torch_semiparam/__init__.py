"""Monotone index models, E[y|x] = G(x0 + x′β) with G unknown."""
