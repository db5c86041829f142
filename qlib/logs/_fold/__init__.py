"""From columns with known meanings to one row for each customer."""
