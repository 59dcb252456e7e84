"""The loops over rows: typed Cython over C arrays, without the GIL."""
