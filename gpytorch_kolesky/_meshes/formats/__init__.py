"""One reader for each format: `read(source, contents)` adds what a `Source` holds to a `Contents`."""
