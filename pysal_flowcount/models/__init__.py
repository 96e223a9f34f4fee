"""Private: one package per model. No model imports another.

In each, `entry` is the public call, `model` the checked specification, and `result` what the call returns.
`diagnostics`, `impacts` and `refits` serve the result's members of those names.
"""
