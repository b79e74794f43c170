"""The `fast` engine. docs/method.md explains its stages: series, anchor, fold, nodes and scan."""
