"""Reading arrays, threads and backends, and limits on memory."""
