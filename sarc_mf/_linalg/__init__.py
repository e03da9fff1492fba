"""Linear algebra, in floors. Each folder imports only from those below it in docs/architecture.md."""
