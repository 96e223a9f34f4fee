"""Linear models on zones, fitted by spreg and returned with labels."""
