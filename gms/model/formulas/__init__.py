"""From a formula and a table to a design, and the encoding of new rows."""
