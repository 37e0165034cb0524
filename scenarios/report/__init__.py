"""What is written for people to look at: a study's page and pictures, and a design's."""

# The name of a run's page in a folder of results.
PAGE = "run.html"
