"""The search for the cheapest number formats that keep an error bound."""
