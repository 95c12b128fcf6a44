"""A user's file, from its bytes to the reports of one place."""
