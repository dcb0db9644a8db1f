"""The `dolfinx-riesz` command. Its flags and `main.main` are public; the rest is not."""
