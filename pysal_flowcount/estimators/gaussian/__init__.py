"""The Gaussian gravity model."""
