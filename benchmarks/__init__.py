"""Measurements of speed and of interval coverage. docs/figures.md has the commands and the results."""
