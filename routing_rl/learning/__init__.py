"""The one trainer, and the update rules that plug into it."""
