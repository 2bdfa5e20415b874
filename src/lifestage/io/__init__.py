"""Read tables as people save them, and write and read the stored files."""
