"""Neural operators on four standard problems, beside the FNO."""
