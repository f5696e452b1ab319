"""Keeps users' text from acting on a terminal."""


def printable(text: str) -> str:
    """`text` with escape codes, line breaks and other invisible characters spelled out."""
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)
