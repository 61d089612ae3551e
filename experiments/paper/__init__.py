"""The synthetic study of Lu, An and Yu (2022). Run it with `python -m experiments.paper`."""
