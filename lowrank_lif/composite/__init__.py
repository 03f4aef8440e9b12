"""A `Composite`: the joint step that a user builds, solved as the library's own systems are."""
