"""The file formats that any program may have written, a module for each."""
