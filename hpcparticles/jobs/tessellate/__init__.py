"""Voronoi cells as polyhedra."""
