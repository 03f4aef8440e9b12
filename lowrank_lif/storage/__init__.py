"""Files: one container format, and the states that are kept in it."""
