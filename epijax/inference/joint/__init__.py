"""Several places as one problem: its blocks, its pools and the search for its mode."""
