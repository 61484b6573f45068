"""Finding a table in text as instruments and spreadsheets save it.

`lines.py` decodes it, `dialect.py` splits its lines into cells, and `kinds.py` judges each line.
`structure.py` and `header.py` find the rows and their names. `cells.py`, `dates.py` and `content.py` read
the values.

The `csv` module and pandas drop quotes, padding and line ends, so they cannot write a file back as it was.
"""
