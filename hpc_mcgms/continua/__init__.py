"""Which cells belong to which continuum."""
