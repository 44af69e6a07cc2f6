"""The public ``maximise``: its checks, the measurement of its work, and what it shows."""
