"""From raw stamps to seconds that run on: ticks, wraps, and counters that last only one exchange."""
