"""From any input to tiled data, targets or a store."""
