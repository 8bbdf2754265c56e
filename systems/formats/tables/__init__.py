"""Turns a user's file into labelled columns of numbers. All readers of tables start here."""
