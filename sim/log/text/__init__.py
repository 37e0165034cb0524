"""Text tables as people save them, and their cells as exact values."""
