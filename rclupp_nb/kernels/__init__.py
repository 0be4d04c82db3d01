"""The building blocks: blocked, vectorised loops over an `arithmetic`, a file each."""
