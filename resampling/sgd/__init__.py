"""The one engine of averaged stochastic gradient descent."""
