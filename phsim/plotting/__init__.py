"""Figures from arrays. The only importer of matplotlib, which loads when a figure is made."""
