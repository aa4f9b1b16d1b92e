"""The embedded store's files, and the disk that they are on."""
