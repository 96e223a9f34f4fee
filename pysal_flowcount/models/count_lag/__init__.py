"""Spatial lag models for counts on zones."""
