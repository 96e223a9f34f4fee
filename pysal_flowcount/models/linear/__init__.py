"""Linear models on zones."""
