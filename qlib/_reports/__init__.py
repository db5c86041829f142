"""Running the report notebooks and turning notebooks into pages."""
