"""The kernels for compiled code: see cython_api.pxd. Nothing here is for Python."""
