"""What protocols are written against: the node, and schedules as data."""
