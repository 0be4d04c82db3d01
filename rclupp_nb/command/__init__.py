"""The parts of ``python -m rclupp_nb``: its file formats, its table, and compiling ahead."""
