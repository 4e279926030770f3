"""Where results are wanted: grids, gaps, masks and zones, from the options that name them."""
