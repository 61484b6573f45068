"""Choosing how numbers were meant to be read. In the right reading, neighbours are closest.

`roughness.py` measures that. The other files each settle one choice: `direction.py` rows or columns,
`groups.py` the series of a long table, `spacing.py` the order and the gaps, and `angles.py` a circle.
`sheet.py` applies the first two to a table, and `arranging.py` the last two to the signals of any file.
"""
