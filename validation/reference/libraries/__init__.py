"""Predicts with the library that trained a model.

This package also runs in a process of its own, possibly under another and older Python. So it imports nothing
from onbeat, and keeps to the syntax of Python 3.9.
"""
