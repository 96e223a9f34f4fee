"""Flows over several periods, as arrays of (period, origin, destination).

`gaussian` reduces a panel to independent cross-sections, with the contrasts in `periods`. `poisson` is PPML, which
takes out the fixed `effects` without any index.
"""
