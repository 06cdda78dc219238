"""Decoders, which turn users' files into pixels, samples, text and tables."""
