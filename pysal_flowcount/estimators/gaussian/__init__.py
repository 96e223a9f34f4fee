"""The Gaussian gravity model, by exact maximum likelihood.

least_squares  without lags
likelihood     with independent errors, from the cross-products in `moments` and the gaps' precision in `unobserved`
correlated     with correlated errors, or mostly gaps. `profile` is its likelihood, which takes one of the `routes`
               through the gaps and integrates out the `zone_effects`. `pilot` starts the search in `differences`
"""
