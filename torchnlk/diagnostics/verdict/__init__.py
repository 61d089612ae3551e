"""One verdict on a fit, for `print(fit)`, the terminal, summary.json and the page alike."""
