"""The one trainer, and the updaters that plug into it."""
