"""The true world: where nodes are, who hears whom, and what each link does to a message."""
