"""Counts of flows whose log mean is a latent Gaussian field with lags and correlated errors: a spatial mixed model.

estimation    the entry
observations  each count's likelihood, and the Gaussian site that expectation propagation (EP) puts in its place
propagation   EP's sweeps at fixed parameters
scoring       the score and the average information of the restricted likelihood (REML); `search` finds its zero
uncertainty, evidence, prediction  the standard errors, the log-likelihood and the fitted flows
unit          how much flow one count stands for
zones/        the same model for counts on zones
"""
