"""The `Result`, and its tables, figures and files."""
