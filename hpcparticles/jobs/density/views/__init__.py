"""Views: where the grid lies, and how it is rotated and projected."""
