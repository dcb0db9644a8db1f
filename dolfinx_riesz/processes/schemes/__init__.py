"""The schemes that build a law in time from independent samples of a field."""
