"""DagNats beside other engines: `make bench-peers`."""
