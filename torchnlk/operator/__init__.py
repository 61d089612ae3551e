"""L itself, as `core.Operator`. The subfolders apply it, invert it and find its modes."""
