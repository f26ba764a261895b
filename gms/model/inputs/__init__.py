"""From what users pass (arrays, items, losses, sampling options) to checked data."""
