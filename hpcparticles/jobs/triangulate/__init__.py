"""Delaunay triangulations, exact and distributed. They are built on the host, whatever the back end."""
