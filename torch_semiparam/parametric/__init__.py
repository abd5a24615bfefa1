"""Generalised linear models: the start values and the baselines."""
