"""The learners on every system but the paper's: any slots, view and traffic, on the event engine."""
