"""Two simultaneous spatial equations."""
