"""What is worked out from a fit's residuals and scores.

moran, statistics    tests of autocorrelation, dispersion, totals, zone effects and reciprocity
score_test           the test of terms that were left out
sandwich, jackknife  robust and clustered covariances, with HC3 and CRV3
"""
