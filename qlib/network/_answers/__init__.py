"""What a fit says: stays, loads, queues and what-if runs."""
