"""From floods of a small sample to a closure of the macroscopic model."""
