"""The non-linear half of the static fit: from flights to positions, and to the other places that fit."""
