"""Statistics of an ensemble of Functions, gathered as it streams by."""
