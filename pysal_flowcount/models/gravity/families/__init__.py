"""How the flows are observed and how their errors are tied: chosen once, then carried as an object."""
