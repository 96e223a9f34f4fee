"""What is measured on the zones' shapes.

`distances` has centroids and kilometres, and `neighbours` the default weights, from `contiguity` for polygons.
`longitudes` mends shapes at the 180th meridian, and `rasters` recognises points on a grid.
"""
