"""Numbers, tables and users' text, as people read them."""

from collections.abc import Iterable, Sequence


def cell(value: object) -> str:
    """One entry of a table: four significant digits of a float, and a dash for None."""
    if value is None:
        return "-"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Aligned columns: the first to the left, the others to the right."""
    lines = [list(header)]
    for row in rows:
        lines.append([cell(value) for value in row])
    columns = zip(*lines, strict=True)
    widths = [max(map(len, column)) for column in columns]
    return "\n".join(_aligned(line, widths) for line in lines)


def _aligned(texts: Sequence[str], widths: Sequence[int]) -> str:
    padded = [text.rjust(width) for text, width in zip(texts, widths, strict=True)]
    padded[0] = texts[0].ljust(widths[0])
    return "  ".join(padded).rstrip()


def printable(text: object) -> str:
    """`text` with its control characters spelled out, so that it cannot steer a terminal."""
    return "".join(_escaped(character) for character in str(text))


def _escaped(character: str) -> str:
    if character.isprintable() or character == "\n":
        return character
    return repr(character).strip("'")
