"""Estimators turn observed chunk times into a belief about a path."""
