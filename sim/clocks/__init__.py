"""Clocks: their settings and presets, and the running oscillator with its effects."""
