"""Trees, neighbours, projections and cells: geometry that knows no graph."""
