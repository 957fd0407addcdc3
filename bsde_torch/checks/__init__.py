"""What is checked of a model before it is solved, and what is learned of it on the way."""
