"""Results in; tables, figures, the report and the output folder out."""
