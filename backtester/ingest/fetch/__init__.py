"""Downloads a session's data from the configured sources into an archive of raw replies."""
