"""A model behind a URL. `load_model` is the way in; docs/serving.md describes it."""
