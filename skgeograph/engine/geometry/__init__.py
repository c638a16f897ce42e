"""Trees, grids, k-means, projections and duplicate rows: geometry that knows no graph."""
