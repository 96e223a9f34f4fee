"""Two simultaneous spatial equations.

`system` holds the arrays. The estimators are in `least_squares` (the paper's four), `three_stage` and
`maximum_likelihood`, and their tests in `instruments` and `leverage`. `hypothetical` has the bias of OLS.
"""
