"""All that is drawn or tabulated from stored results: the terminal's tables and the HTML pages.

There is a page for each kind of folder: `runs_page.py`, `hosting_page.py` and `tuning_page.py`. Start with
the first. `page.py` builds the HTML, `figures.py` the plots, and `comparison.py` finds a saving.
"""
