"""Filling the cache of compiled kernels before they are needed."""
