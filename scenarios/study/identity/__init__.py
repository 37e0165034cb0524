"""What tells one study from another: its keys, and all the user's code and values that these can reach."""
