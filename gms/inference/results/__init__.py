"""What a user gets back: labelled estimates, with their intervals, tests and pictures."""
