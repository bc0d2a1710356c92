"""What runs under Lightning's loops: a test's loaders, batches and processes, its checkpoints, and training."""
