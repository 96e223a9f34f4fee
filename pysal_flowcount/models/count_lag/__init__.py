"""Spatial lag models for counts. The estimators here serve flows as well as zones."""
