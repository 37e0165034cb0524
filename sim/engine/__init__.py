"""The event loop: SimPy's queue, the shared medium, and each node's received messages."""
