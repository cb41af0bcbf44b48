"""The work that both makes code and runs it: builds, inspection and the release gate."""
