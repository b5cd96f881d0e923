"""The tree over HTTP and WebDAV, and a page to look at it."""
