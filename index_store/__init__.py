"""Where things are kept: points, boxes and rows. Internal; programs use `gemini`."""
