"""`fit.scenario()`: today's flows, moved by the model and balanced to totals, with intervals.

`entry` works one out and `result` presents it. `totals` checks and meets the totals, and `new_pairs` predicts the pairs
that have no flow today.
"""
