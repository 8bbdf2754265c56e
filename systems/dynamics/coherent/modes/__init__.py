"""The coupled-bunch modes of a fill, with their growth rates and a verdict."""
