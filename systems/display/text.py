"""Makes a user's own text, such as a station's name, safe to show in a terminal, a table or a plot."""


def one_line(text: object) -> str:
    """`text` with a space for each line break and each control character, which a terminal would obey."""
    return "".join(letter if letter.isprintable() else " " for letter in str(text))


def sentence(text: str) -> str:
    """A clause, such as the reason for a verdict, with a capital letter and a full stop."""
    return f"{text[:1].upper()}{text[1:].rstrip('. ')}."


def plain(text: object) -> str:
    """`text` on one line, so that matplotlib draws it as typed.

    A `$` starts no formula, and a leading underscore does not hide a legend entry.
    """
    line = one_line(text).replace("$", r"\$")
    return f" {line}" if line.startswith("_") else line
