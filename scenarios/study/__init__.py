"""Running a scenario's trials, scoring them, and keeping the results."""
