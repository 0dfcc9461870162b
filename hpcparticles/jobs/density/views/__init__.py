"""Views: where the grid lies, and how it is turned and projected."""
