"""The floor of a building: its walls, the drawings that they come from, and walks among them."""
