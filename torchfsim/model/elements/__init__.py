"""The elements that a channel is made of. Each maps a field to a field."""
