"""Arrays in, a typed fit out. Nothing here knows labels or pandas."""
