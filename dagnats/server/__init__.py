"""The processes of `dagnats serve`."""
