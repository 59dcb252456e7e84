"""A sweep across features. Each seed draws a whole call, and checks it by deleting and refitting.

`data` draws the rows, `models` what is estimated, `ways` what is left out, and `containers` the
form that all this is passed in. `verdict` makes the call and judges it.
"""
