"""Reads and checks what users pass, and assembles the canonical problem from it."""
