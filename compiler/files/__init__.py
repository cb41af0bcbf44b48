"""The safe opening of users' files: text, MATLAB, limits on size, and parsers in a child process."""
