"""Whether the forecast and the queueing model hold on the log itself."""
