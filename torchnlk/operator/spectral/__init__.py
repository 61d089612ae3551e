"""What L does to waves and modes: its symbol, dispersion, moduli and stability."""
