"""The likelihoods of counts: `counts` for those that are known, and `censoring` for those known only to be small."""
