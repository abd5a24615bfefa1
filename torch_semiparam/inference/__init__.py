"""Covariances, and what is derived from them."""
