"""Finding columns by name, where the header spells a name in its own way."""

import difflib
from collections.abc import Callable, Sequence

from cvxrecover.errors import InputError
from cvxrecover.io.tables.cells import bare, folded, keyword, without_separators

_NAMES_LISTED = 30
_NAMES_COMPARED = 1000  # in the search for a similar name, which is slow


def _compact(name: str) -> str:
    return without_separators(folded(name))


# From strict to loose. "T" and "t" may be two sensors, and so may "p (in)" and "p (out)".
_SPELLINGS: tuple[Callable[[str], str], ...] = (bare, folded, _compact, keyword)


def find_columns(header: Sequence[str], names: Sequence[str]) -> list[list[int]]:
    """For each name, the columns that match it under the strictest spelling that finds any.

    A column that matches one name strictly is not offered to another name loosely.
    """
    matches: list[list[int]] = [[] for _ in names]
    for spell in _SPELLINGS:
        taken = {column for columns in matches for column in columns}
        free_columns: dict[str, list[int]] = {}
        for column, cell in enumerate(header):
            if column not in taken:
                free_columns.setdefault(spell(cell), []).append(column)
        for i, name in enumerate(names):
            if not matches[i]:
                matches[i] = free_columns.get(spell(name), [])
        if all(matches):
            break
    return matches


def columns_by_name(
    header: Sequence[str], names: Sequence[str], sample: Sequence[list[str]] = ()
) -> list[int]:
    """The one column of each name.

    Args:
        header: The names that the file gives to its columns.
        names: The names to find.
        sample: Some rows below the header. They only help to explain a failure.

    Raises:
        InputError: If a name has no column or several, or if two names share a column.
    """
    matches = find_columns(header, names)
    if not all(matches):
        raise _absence_error(header, names, matches, sample)
    name_of_column: dict[int, str] = {}
    for name, columns in zip(names, matches, strict=True):
        if len(columns) > 1:
            numbers = " and ".join(str(column + 1) for column in columns)
            raise InputError(
                f"columns {numbers} both match the name {name!r}; rename or remove one"
            )
        first_name = name_of_column.setdefault(columns[0], name)
        if first_name != name:
            raise InputError(
                f"the column {header[columns[0]]!r} matches both {first_name!r} and "
                f"{name!r}; spell it as one of them"
            )
    return [columns[0] for columns in matches]


def _absence_error(
    header: Sequence[str],
    names: Sequence[str],
    matches: list[list[int]],
    sample: Sequence[list[str]],
) -> InputError:
    absent = [name for name, columns in zip(names, matches, strict=True) if not columns]
    # Databases export a row for each reading, with the sensor's name in one of its cells.
    if any(absent[0] in map(bare, row) for row in sample):
        return InputError("has the sensors' names down a column; give one column to each sensor")
    unused = [name for column, name in enumerate(header) if [column] not in matches]
    similar = difflib.get_close_matches(absent[0], unused[:_NAMES_COMPARED], n=1)
    suggestion = f"Is {absent[0]} called {similar[0]!r}? " if similar else ""
    return InputError(
        f"has no column for {listed(absent)}; its columns are {listed(header)}. "
        f"{suggestion}Rename a column, or add an empty one for a sensor that is out"
    )


def listed(names: Sequence[str]) -> str:
    """The first of `names`, for a message."""
    text = ", ".join(names[:_NAMES_LISTED])
    return f"{text}, …" if len(names) > _NAMES_LISTED else text
