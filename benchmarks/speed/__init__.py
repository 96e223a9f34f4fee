"""Time and memory beside other packages."""
