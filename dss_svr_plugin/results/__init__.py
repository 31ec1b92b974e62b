"""What is stored: a study's folder, and a run's Parquet tables in it. Nothing here draws.

Start with `study_folder.py`, which every kind of study writes through. `writer.py` logs a run's steps, and
`reader.py` reads them back as `Results`; `run_folder.py` names its files, and `tables.py` its columns.
"""
