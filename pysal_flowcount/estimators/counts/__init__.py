"""Poisson and negative binomial models with independent errors, on zones and on flows alike."""
