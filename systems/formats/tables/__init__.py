"""From a user's file to labelled columns of numbers: what all readers of tables share."""
