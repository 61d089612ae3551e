"""What is learned: bases, terms and their quadrature."""
