"""Fields in time under `Relaxation`: every mode is an Ornstein-Uhlenbeck process."""
