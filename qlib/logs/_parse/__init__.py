"""From a file to columns of text, numbers and stamps."""
