"""The search of ``search/`` on a user's function, for given drops and with a given work."""
