"""The estimating equation: its score, its moments and its preconditioner."""
