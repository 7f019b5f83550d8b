"""Learning while routing, on one stream of jobs. It needs NumPy alone, so a dispatcher starts at once."""
