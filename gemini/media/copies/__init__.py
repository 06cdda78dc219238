"""Confirming copies: files whose descriptors are near are read again and compared in full."""
