"""Decisions about the machine, each made in one place: compiling, caching, threads, blocks."""
