"""Numbers and findings in words, for the terminal, the pictures and the report."""
