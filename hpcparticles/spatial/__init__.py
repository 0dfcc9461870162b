"""Boxes, grids of bins, the k-d tree, neighbor search and space-filling curves."""
