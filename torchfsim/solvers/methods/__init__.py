"""The methods. Each has a record, which ``registry.METHODS`` names."""
