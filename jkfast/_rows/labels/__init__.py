"""Labels of any type, as integer keys."""
