"""The loop to self-consistent charges, its mixer, and the model of the response that speeds both up."""
