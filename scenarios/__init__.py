"""Scenarios, studies, pictures and the command line."""
