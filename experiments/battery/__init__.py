"""Sound and broken cases, on which the warnings and the band are scored."""
