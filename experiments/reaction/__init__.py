"""A kernel and a reaction, learned together."""
