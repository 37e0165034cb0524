"""One module for each file format that a log may be in."""
