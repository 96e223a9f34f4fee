"""Gravity models of flows, with origin, destination and cross lags.

`specification` builds the `model` from a formula, and one of the `families/` fits it. `scenarios` and `unused_changes`
serve `predict`, `balanced_impacts` the impacts under kept totals, and `intrazonal` the flows within zones.
"""
