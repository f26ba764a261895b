"""The quantile loss, by an interior-point method."""
