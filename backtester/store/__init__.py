"""The schema and its repositories: the only place with SQL."""
