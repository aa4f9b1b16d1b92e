"""Reading and writing all of a store's data, and the file that holds it."""
