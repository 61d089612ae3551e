"""Tests of a fit against richer models. docs/guides/diagnostics.md gives the method."""
