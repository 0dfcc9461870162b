"""Nearest-neighbor stencils, node orderings and weights for RBF-FD."""
