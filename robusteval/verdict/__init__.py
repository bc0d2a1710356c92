"""What follows from a test's records. No files, and no printing."""
