"""Vecchia's likelihood: each observation given its nearest predecessors."""
