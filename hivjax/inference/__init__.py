"""Optimisation and sampling of any log density, whatever the model behind it."""
