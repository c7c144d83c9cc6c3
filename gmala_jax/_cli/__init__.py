"""The `gmala` command."""
