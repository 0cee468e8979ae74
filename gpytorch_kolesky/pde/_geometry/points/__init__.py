"""Node generation in a region, at a spacing that may vary. `grid` and `sample` hold it constant."""
