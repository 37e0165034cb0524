"""Readings in the tracker: from the log to its table, to linear equations, and finding a node from them."""
