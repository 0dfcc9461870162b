"""The estimators: where each particle's mass goes."""
