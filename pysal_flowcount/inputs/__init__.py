"""Private: labels in, checked arrays out.

files/     `read_flows`: from bytes to a table
flows/     `Flows`: from a table to a matrix for each column
formulas/  from a formula to a design, and again for changed data
geometry/  distances and neighbours from shapes
weights    a caller's weights, lined up with the zones
frames     frames of zones and their columns; `labels` matches ids, and `amounts` reads numbers from text
"""
