"""What is read from an Ising model: its edges, its central items, and how stable those are."""
