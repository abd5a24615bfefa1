"""Kernels, and the grids on which sums over rows are taken."""
