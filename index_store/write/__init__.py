"""What happens between a write call and its commit: batching, merging and scratch space."""
