"""What the base station learns of its channels from pilots."""
