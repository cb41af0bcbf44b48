"""The signal steps around a model: from the recipe's text to a resolved chain, and from that to nodes."""
