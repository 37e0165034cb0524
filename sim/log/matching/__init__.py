"""Which stamps belong together: to one transmission, and to one exchange."""
