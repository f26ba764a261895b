"""The averaged Robbins-Monro bootstrap (ARM-B), and the rows that its chains take."""
