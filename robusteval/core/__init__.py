"""Images, labels, masks, batches, text and a model's answers, each in one form. Everything above shares them."""
