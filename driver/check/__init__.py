"""The release gate: builds, verifies and times each recipe on each of its targets, and gives one verdict."""
