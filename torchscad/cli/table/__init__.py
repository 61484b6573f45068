"""Finding a table in text as instruments and spreadsheets save it.

The `csv` module and pandas drop quotes, padding and line ends, so they cannot write a file back as it was.
"""
