"""The emitter, which writes a program as one C file and its header."""
