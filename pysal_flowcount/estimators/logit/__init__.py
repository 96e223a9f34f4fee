"""The multinomial logit with an eigenvector filter."""
