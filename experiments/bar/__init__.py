"""Homogenizing a layered bar."""
