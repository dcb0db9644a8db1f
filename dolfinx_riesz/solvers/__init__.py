"""Solvers for the shifted systems (L + σ M) u = b, and for the eigenproblem L ψ = λ M ψ."""
