"""The global search: which method runs, from where, and when to stop."""
