"""Kernel machines, and the plain file that describes them."""
