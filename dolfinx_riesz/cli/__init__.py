"""The `dolfinx-riesz` command. Its flags are public; these modules are not."""
