"""What is known of particular publishers' files, in one module for each.

Start at `recognition.py`. For a new table, write a function that returns a `Download` when it sees that
table's `Header`, and list it there. A format that is no table, such as NEM12, has a reader that
`formats/opening.py` calls.
"""
