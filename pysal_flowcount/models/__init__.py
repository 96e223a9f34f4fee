"""Private: one package per model, each with its call, its checked specification and its result."""
