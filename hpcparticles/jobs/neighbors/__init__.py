"""Distributed nearest-neighbor and ball queries."""
