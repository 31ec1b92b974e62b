"""The Parquet log of a run: writing it, reading it and reporting on it."""
