"""The signal steps of a recipe: filters, features and transforms that compile with the model.

A step passes through three forms, and its module in `steps/` holds all three:

1. A `Step` holds the keys of one `[[signal]]` table, as the user wrote them.
2. Its `plan` checks them, and adds a `ResolvedStep` to the `Planner`. There the channels are found and the
   filters designed. The resolved steps make a `Chain`, which a bundle's manifest stores.
3. The resolved step's `build` makes its nodes of the graph.

Reading a manifest imports all steps, and SciPy takes a second to import. So SciPy and PyWavelets are
imported inside the functions that use them.
"""
