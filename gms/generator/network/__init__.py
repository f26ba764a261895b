"""The map from subgroup weights to estimates: an anchor, a network and a correction."""
