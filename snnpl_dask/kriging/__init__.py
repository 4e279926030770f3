"""Predictive distributions at any targets, one tile at a time."""
