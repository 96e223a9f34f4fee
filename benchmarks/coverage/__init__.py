"""A simulation study of bias, RMSE and the coverage of 95% intervals."""
