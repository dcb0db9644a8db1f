"""Statistics of an ensemble of Functions or numbers, gathered as it streams by."""
