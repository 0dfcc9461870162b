"""Values and gradients between scattered points."""
