"""``maximise``: the search of ``search/``, pointed at a function of the user's."""
