"""One module for each command, named as it is typed. Each parses, and returns a request."""
