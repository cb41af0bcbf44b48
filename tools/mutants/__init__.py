"""Puts faults into the compiler, one at a time, and lists each that changes a result and passes `check`."""
