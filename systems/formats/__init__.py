"""Reads and writes files, and converts the objects of other codes."""
