"""Compiling firmware for this computer, against a port that stands in for its board."""
