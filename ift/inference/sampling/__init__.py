"""Drawing from a `Target`. Nothing here knows of ODEs."""
