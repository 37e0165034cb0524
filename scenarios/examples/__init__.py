"""Short scripts to copy from. Run one with `python -m scenarios.examples.aloha`."""
