"""Questions to one dataset, each a function of its ions and places that gives a table."""
