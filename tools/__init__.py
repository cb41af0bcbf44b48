"""Programs for those who work on onbeat. They are not installed."""
