"""Fitting models to surveillance data, and judging the fits."""
