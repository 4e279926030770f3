"""Readers, the tiled store and writers."""
