"""For each operator, the code that packs its weights and calls its kernel."""
