"""Linear models on zones: least squares, exact maximum likelihood, and moment estimators."""
