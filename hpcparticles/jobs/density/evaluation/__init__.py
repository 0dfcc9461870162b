"""The estimators against analytic models."""
