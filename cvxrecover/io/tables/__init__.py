"""Tables of text and spreadsheets: from bytes to cells, headers and columns."""
