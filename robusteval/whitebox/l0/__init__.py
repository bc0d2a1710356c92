"""The reference in L0, and training examples of a few pixels."""
