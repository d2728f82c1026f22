"""Surveillance data: the observation table, region names, and readers for users' files."""

# The keywords of `read_surveillance` that supply what a file does not state.
KEYWORDS = ("indicator", "ages", "unit", "region", "decimal", "encoding", "prefer")
