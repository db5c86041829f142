"""The guard of what each release promised (see docs/developing.md)."""
