"""What the methods share: their needs, their observations and their results."""
