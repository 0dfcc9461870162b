"""Boxes, grids of cells, the k-d tree, neighbor search and space-filling curves."""
