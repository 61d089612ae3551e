"""Figures, the HTML page, and the other files that describe a kernel."""
