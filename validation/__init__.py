"""Runs and judges the code in a bundle. Nothing here makes the code that ships.

From the bottom up: `data` reads inputs, `reference` says what the outputs should be, `devices` runs the
code, `bundle` opens a bundle's folder, and `parity` and `timing` give the verdicts.
"""
