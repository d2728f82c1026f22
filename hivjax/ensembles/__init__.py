"""Runs a model once, or for many members: in memory, or streamed in chunks."""
