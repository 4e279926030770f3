"""Kriging, its scores and the empirical variogram."""
