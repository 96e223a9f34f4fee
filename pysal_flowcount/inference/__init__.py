"""Private: what all results share, from summaries to impacts and comparison."""
