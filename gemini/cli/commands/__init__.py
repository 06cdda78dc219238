"""One file for each command, with its arguments and its `run`."""
