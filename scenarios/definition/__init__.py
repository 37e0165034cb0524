"""What a scenario says: its keys, layout, protocol and variants."""
