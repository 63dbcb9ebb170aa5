"""The five roles, their hooks, the registry, options, readings and results."""
