"""Learn to route jobs over parallel servers of unequal speed."""
