"""The pipelines' own files, each with its conventions."""
