"""The mount: a server process that shows a tree through FUSE, and what starts, finds and ends one."""
