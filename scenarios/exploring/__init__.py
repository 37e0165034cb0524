"""Searching for the faults under which a protocol goes wrong."""
