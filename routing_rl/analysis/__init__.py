"""Scoring policies: by simulation with intervals, exactly, and by stability checks."""
