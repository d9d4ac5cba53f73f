"""Wire structs, subjects and message ids. Internal."""
