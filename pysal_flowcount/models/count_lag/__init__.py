"""Spatial lag models for counts on zones.

`fitted` is the fit with independent errors, and `correlated` that with correlated ones.
"""
