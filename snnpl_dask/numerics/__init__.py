"""Compiling, vector types, Cholesky factors and look-up tables."""
