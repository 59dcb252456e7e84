# Cython's own support code for the other modules, as setup.py says. Python calls none of it.
