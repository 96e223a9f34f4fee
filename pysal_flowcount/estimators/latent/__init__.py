"""Counts of flows whose log mean is a Gaussian field with lags and correlated errors."""
