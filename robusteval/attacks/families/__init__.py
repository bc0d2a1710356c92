"""What only a few related methods share."""
