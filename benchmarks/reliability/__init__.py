"""Whether the defaults work, on many keys."""
