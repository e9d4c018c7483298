"""The problems that methods pose and backends solve."""
