"""Figures, HTML reports and the folders that hold them."""
