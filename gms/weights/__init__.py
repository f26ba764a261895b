"""Weight schemes, the units that they resample, and subgroups of those units."""
