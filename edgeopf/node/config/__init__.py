"""A node's config: reading it, writing it, and the keys of its elements."""
