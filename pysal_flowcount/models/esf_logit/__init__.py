"""The multinomial logit with a Moran eigenvector filter."""
