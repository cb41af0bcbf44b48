"""The search for number formats that keep an error bound."""
