"""Problems that stand in for the user's, and the way back from each."""
