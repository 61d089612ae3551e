"""Our results on data from outside the project, beside the truth and the fields' own tools."""
