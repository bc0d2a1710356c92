"""What images, labels, a batch and a model's answers look like inside. The engine and the loaders both use it."""
