"""Private: what every model's result inherits.

`base` has the estimates and spreg's names for them, and `zones` adds what a result by zone needs. `summary` is the
report, as text and as HTML, and `figures` the finished figures.
"""
