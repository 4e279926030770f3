"""Validation whose held-out values are as far from the remaining data as a map's targets are from all of it.

It follows nearest-neighbour distance matching (Milà and others 2022), in folds (Linnenbrink and others 2024).
"""
