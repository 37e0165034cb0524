"""What is written for people to look at: a study's page and pictures, and a design's."""
