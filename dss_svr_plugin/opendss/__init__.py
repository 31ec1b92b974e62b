"""The only importer of opendssdirect: extraction, actuation and measurement."""
