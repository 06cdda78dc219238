"""The numbers that stand for a picture or a sound. A stored descriptor never changes."""
