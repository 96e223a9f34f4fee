"""Two equations, each with the spatial lag of the other's response."""
