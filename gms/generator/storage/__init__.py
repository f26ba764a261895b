"""The generator file, and recognising the model that it belongs to."""
