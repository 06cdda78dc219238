"""The ways to search one segment. `gemini.search.planner` chooses among them."""
