"""Reading users' tables. A table goes through these steps, which `tables.py` runs in order.

1. Decode it (`dispatch`). Text goes to `text`, with `cells` and `headings`. Other formats go to
   `catalogues`, `fits`, `array_files` and `matlab`, and a table in memory to `memory`.
2. Put the numbers in a `raw.RawTable` with one frequency to a row (`arrays`, `layout`).
3. Tell what each column is from its heading (`labels`, `units`) and from its neighbours (`roles`).
4. Choose the axis and the spectra (`columns`), and their errors and flags (`quality`).
5. Leave out, sort and merge rows (`rows`), and convert to Hz and antenna temperature (`units`).
"""
