"""Fits in space and time, and of two variables: by pairs and by Vecchia's likelihood."""
