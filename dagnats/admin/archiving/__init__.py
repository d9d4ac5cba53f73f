"""Moving finished runs into the archive, and removing them from there."""
