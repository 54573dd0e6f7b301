"""The default sampler: parameters move with the path summed out inside a tube of boxes."""
