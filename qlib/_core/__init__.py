"""What every part of qlib shares: errors, notes, `Fit`, storage, tasks and compilation."""
