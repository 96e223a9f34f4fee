"""Private: one package per family, each with its entry point, estimators and result."""
