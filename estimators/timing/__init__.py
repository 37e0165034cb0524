"""The linear half of the static fit: from stamps to clocks and a free flight for each pair of nodes."""
