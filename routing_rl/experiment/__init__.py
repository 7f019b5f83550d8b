"""Whole runs: train or take a policy, score it beside the baselines, and store the outcome."""
