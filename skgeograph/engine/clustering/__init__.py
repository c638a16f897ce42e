"""From a graph to its clusters: their number, their outliers, and their hierarchy."""
