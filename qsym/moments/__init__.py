"""A design's population moments, which go into the expansion."""
