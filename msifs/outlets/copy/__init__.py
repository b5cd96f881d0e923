"""`materialize`: one pass turns rows into columns on disk, and a second writes the store from those."""
