"""Users' names as labels of a plot."""

_LONGEST_NAME = 28


def short_name(name: str) -> str:
    """`name` without control characters, and cut to a length that leaves room for the plot."""
    printable = "".join(letter if letter.isprintable() else " " for letter in name)
    if len(printable) <= _LONGEST_NAME:
        return printable
    return f"{printable[: _LONGEST_NAME - 1]}…"


def axis_label(name: str, units: str) -> str:
    return f"{name} ({units})" if units else name
