"""Covariances, marginals, the mean and their parameters. No file access."""
