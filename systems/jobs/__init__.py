"""What any long job needs on a shared computer: a lock, signals, limits, and files that are written whole."""
