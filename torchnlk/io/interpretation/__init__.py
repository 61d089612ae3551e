"""From named arrays to u, f and their grid or cloud. `contents` joins the steps."""
