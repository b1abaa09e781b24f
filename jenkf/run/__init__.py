"""Running a method on data, and what comes of it: results, diagnostics, files."""
