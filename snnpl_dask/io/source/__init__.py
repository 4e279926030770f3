"""What every reader shares: the reading options, the CRS, rows of points and their cleaning."""
