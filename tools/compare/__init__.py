"""Builds the same models with an earlier commit and with the working tree, and compares the bundles."""
