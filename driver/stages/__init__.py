"""The stages of a build, from a program to a bundle on disk."""
