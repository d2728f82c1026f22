"""Solving models: one run, or a large ensemble."""
