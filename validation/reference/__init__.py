"""What a bundle should return: the training libraries, and the recipe's meaning in NumPy and SciPy."""
