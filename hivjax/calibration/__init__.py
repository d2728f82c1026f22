"""Fits models to surveillance data. Start with `fit.py`, which names each step in order."""
