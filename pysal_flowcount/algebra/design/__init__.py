"""Design matrices that an estimator can use without knowing whether its rows are zones or pairs.

columns        the interface, and the ordinary matrix of zones
pair_columns   columns over pairs, which keep zone variables as vectors
fixed_effects  origin and destination effects: weighted least squares with them
balancing      scaling a table to its totals (Furness's method)
"""
