"""A network as its user describes it: stations, classes, routes and unknowns."""
