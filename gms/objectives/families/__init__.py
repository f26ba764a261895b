"""Built-in models that have more than one linear predictor, or no loss for each row."""
