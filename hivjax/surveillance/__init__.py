"""Surveillance data: the observation table, region names, and readers of what people have."""
