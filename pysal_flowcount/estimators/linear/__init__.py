"""Linear models on zones.

`problem` has least squares, `likelihood` exact maximum likelihood, and `moments` the moment estimators, through
`call_spreg`.
"""
