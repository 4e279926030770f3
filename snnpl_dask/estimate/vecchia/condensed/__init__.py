"""Vecchia's likelihood on a grid, where most cells share a pattern of predecessors and so add up to a few tables."""
