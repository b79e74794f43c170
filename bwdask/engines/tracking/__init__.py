"""The `fast` engine for a tracked search, which needs 2F in every block. docs/wandering.md has its equations."""
