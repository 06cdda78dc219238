"""Earlier versions of the kinds, which only collections that were built with them still use.

What they store is frozen. Current kinds never import from here.
"""
