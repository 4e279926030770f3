"""Observations and their identity, layouts, geometry and sampling. No file access."""
