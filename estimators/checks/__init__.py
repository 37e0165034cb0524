"""Whether a result can be trusted, and if not, why."""
