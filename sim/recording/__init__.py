"""From what happened to the log's stamps and to the truth."""
