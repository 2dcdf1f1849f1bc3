"""Thin modules that wire an analysis into the cycle."""
