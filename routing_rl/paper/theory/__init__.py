"""Checks of the paper's theory. Each says whether it is a proof or a numerical check on a finite region."""
