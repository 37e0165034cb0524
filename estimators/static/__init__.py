"""Maximum likelihood and the Cramér-Rao bound for nodes at rest, in any log."""
