"""Neural operators on four standard problems, beside those of neuraloperator."""
