"""Compiled programs that are kept between runs, so that a warm command traces nothing."""

from hivjax._xla.program import program

__all__ = ["program"]
