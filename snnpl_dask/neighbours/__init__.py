"""Exact nearest neighbours across tiles, and the thinning of the pairs they form."""
