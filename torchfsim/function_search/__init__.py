"""The search of ``search/`` on a user's function, for given drops and with a given work.

A *drop* is one instance of the user's data. The *work* scales the search's candidates and steps.
"""
