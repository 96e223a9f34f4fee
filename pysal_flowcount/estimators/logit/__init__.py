"""The multinomial logit with an eigenvector filter.

`estimation` is the entry, and `solver` the likelihood. `penalised` fits a ridge that `tuning` chooses, `selection`
picks vectors stepwise, and `validation` scores held-out cells.
"""
