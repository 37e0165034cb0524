"""Linear algebra, minimisation and points in space, with nothing of clocks or radios."""
