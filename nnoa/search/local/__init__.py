"""The search for good plans where nothing can be proved. It offers points, never bounds."""
