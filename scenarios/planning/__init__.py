"""Where to put the anchors, and what accuracy that gives over the floor."""
