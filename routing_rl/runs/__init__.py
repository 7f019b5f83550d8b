"""What a run stores. Every format carries a version."""
