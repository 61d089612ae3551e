"""Neural operators on Darcy flow."""
