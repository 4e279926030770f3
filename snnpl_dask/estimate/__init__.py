"""Objectives, the optimiser and standard errors."""
