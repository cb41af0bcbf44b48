"""What work costs on a target, and how it is cut into tiles and shared out over steps."""
