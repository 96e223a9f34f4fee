"""Private input handling: labels in, checked arrays out."""
