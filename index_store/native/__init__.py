"""The plumbing under every compiled kernel: caching, vector instructions and threads."""
