"""Tables of text and spreadsheets: from bytes to cells, headers and columns.

A file passes through these modules in this order:

    encodings, delimiters   bytes to lines, and lines to rows of cells; `workbooks` for .xlsx
    header, table           where the header is, and where the data starts
    names, columns          which columns hold the sensors, and which the time
    values, gap_codes       the numbers in those columns

`cells`, `rows` and `decimals` tell what one cell or row means. `sensor_rows` reads a table that
lists sensors. Each rule is there for some kind of real file, which its comment names.
"""
