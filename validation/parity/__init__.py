"""The comparison of a binary with its reference, its accuracy, and the cause of a failure."""
