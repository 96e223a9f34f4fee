"""Gravity models of flows, with origin, destination and cross lags."""
