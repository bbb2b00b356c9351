"""Reading and standardising what users pass."""
