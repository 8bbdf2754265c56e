"""The poles of a diagram with exact delays: its characteristic function, their count and their values."""
