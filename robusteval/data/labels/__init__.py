"""Finding a source's labels, and matching them to the model's classes."""
