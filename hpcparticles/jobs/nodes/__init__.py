"""Even nodes in a shape, for RBF-FD."""
