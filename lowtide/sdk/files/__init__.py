"""One reader behind every command, and the writer of results.

`reading.py` is the door. A file goes through `cells` (any format to text), `table_profile` and `layouts` (what each
column is), `rows` (UTC times and numbers), and `observations` (a series for each grid).
"""
