"""The virtual tree: from a path to a size and bytes. Only this layer knows the store's layout."""
