"""One network's own doubt: its moments, and how they are gathered."""
