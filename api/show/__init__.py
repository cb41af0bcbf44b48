"""Prints the result of each command on the terminal."""
