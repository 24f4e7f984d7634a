"""The border with OpenDB: read, link, extract and build. All of it runs in child processes."""
