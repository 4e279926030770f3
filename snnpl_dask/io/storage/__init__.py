"""Files as bytes: addresses, locks, and writes that are whole or absent."""
